import json
import random
import shutil

import pytest
import torch

from vlbr_torch import Codec, VlbrError
from vlbr_torch.io import storage
from vlbr_torch.io.storage import Part, load_model, save_model, ship_model


@pytest.fixture
def folder(tiny_model, tmp_path):
    return shutil.copytree(tiny_model, tmp_path / "model")


def test_only_the_parts_that_streams_need_make_the_identity(folder, tmp_path):
    model, extra = load_model(folder), Part({"kind": "x"}, {"a": torch.ones(2)})
    save_model(tmp_path / "a", "renamed", model.parts | {"speak.x": extra})
    save_model(tmp_path / "b", "tiny", model.parts | {"x": extra})
    assert load_model(tmp_path / "a").identity == model.identity
    assert load_model(tmp_path / "b").identity != model.identity
    assert load_model(tmp_path / "a").parts["speak.x"].tensors["a"].tolist() == [1, 1]


@pytest.mark.parametrize("name", ["config.json", "weights.safetensors"])
def test_a_damaged_file_is_refused_or_harmless(folder, name):
    rng, original, identity = (
        random.Random(0),
        (folder / name).read_bytes(),
        load_model(folder).identity,
    )
    for _ in range(40):
        data = bytearray(original[: rng.choice([len(original), rng.randrange(1, len(original))])])
        data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
        (folder / name).write_bytes(data)
        try:
            assert load_model(folder).identity == identity
        except VlbrError as error:
            assert str(folder) in str(error) and "\n" not in str(error)


def test_a_newer_format_is_named(folder):
    (folder / "config.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(VlbrError, match="format 3 needs a newer"):
        load_model(folder)


def test_an_unknown_model_is_named():
    with pytest.raises(VlbrError, match="nobody: not a shipped model"):
        Codec.load("nobody")


def test_absurd_settings_under_a_valid_checksum_are_refused_before_allocating(folder, speech):
    rng, parts = random.Random(1), load_model(folder).parts
    values = [None, "x", -1, 10**12, [], [10**9], {}, float("nan")]
    for name in ("features", "recognizer", "encoder", "generator", "rates"):
        for key in parts[name].config:
            for value in rng.sample(values, 3):
                part = Part(parts[name].config | {key: value}, parts[name].tensors)
                save_model(folder, "odd", parts | {name: part})
                try:
                    codec = Codec.load(folder)
                    assert codec.decode(codec.encode(speech[:3000], 16000)).isfinite().all()
                except VlbrError as error:
                    assert "\n" not in str(error)


def toy_parts(decoder, sender=0.0):
    values = {"generator": decoder, "encoder": sender}
    return {name: Part({}, {"weight": torch.tensor([value])}) for name, value in values.items()}


def test_a_model_of_another_identity_is_kept_for_its_streams(tmp_path, caplog):
    save_model(tmp_path / "voice", "voice", toy_parts(1.0))
    first = load_model(tmp_path / "voice").identity
    save_model(tmp_path / "voice", "voice", toy_parts(1.0, sender=5.0))
    assert len(list(tmp_path.rglob("*"))) == 3 and not caplog.text
    for value in (2.0, 1.0, 2.0):
        kept = save_model(tmp_path / "voice", "voice", toy_parts(value))
    assert kept.name == f"voice.kept-{first.hex()[:8]}" and kept.name in caplog.text
    assert load_model(kept).identity == first != load_model(tmp_path / "voice").identity
    assert len(list(tmp_path.rglob("*"))) == 9


def test_a_config_that_is_no_model_s_is_kept(tmp_path):
    (tmp_path / "config.json").write_text('{"mine": 1}')
    save_model(tmp_path, "voice", toy_parts(1.0))
    assert (tmp_path / "config.kept-1.json").read_text() == '{"mine": 1}'


@pytest.mark.parametrize("value", ["nan", "inf", "-inf"])
def test_weights_that_are_not_finite_are_not_saved(tmp_path, value):
    with pytest.raises(VlbrError, match="generator: weight is not finite"):
        save_model(tmp_path / "voice", "voice", toy_parts(float(value)))
    assert not list(tmp_path.iterdir())


def test_a_shipped_name_that_is_also_a_folder_is_pointed_out(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    save_model("slt", "mine", {})
    assert load_model("./slt").name == "mine" and not caplog.messages
    assert load_model("slt").name == "slt" and "./slt" in caplog.text


def test_a_shipped_model_stores_only_what_it_does_not_share(tmp_path, monkeypatch):
    shipped, large = tmp_path / "shipped", torch.arange(10_000.0)
    monkeypatch.setattr(storage, "bundled", lambda _: shipped)
    for name, own in (("shipped/old", 1.0), ("trained", 2.0)):
        tensors = {"large": large, "own": torch.tensor([own])}
        save_model(tmp_path / name, name, {"synthesizer": Part({}, tensors)})
    ship_model(tmp_path / "trained", "new", sharing_with="old")

    assert (shipped / "new/weights.safetensors").stat().st_size < 1000
    model = load_model("new")
    assert model.identity == load_model(tmp_path / "trained").identity
    assert model.parts["synthesizer"].tensors["large"].equal(large)
    assert model.parts["synthesizer"].tensors["own"] == 2
