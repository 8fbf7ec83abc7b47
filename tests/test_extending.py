"""Users' own backbones, recognisers and synthesisers, and the trust that loading them needs."""

import json
import math
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch

from tests.tiny import tiny_parts
from vlbr_torch import Codec, VlbrError, vocode
from vlbr_torch.cli.main import main
from vlbr_torch.io.storage import Part, load_model, save_model
from vlbr_torch.models.first_generation.recognizer import HybridRecognizer
from vlbr_torch.models.neural.backbone import UserBackbone
from vlbr_torch.training.main import open_run

EXAMPLES = Path(__file__).parents[1] / "examples"
AWKWARD = """
import math, torch
from subprocess import Popen
from torch.nn import Linear

class Awkward(torch.nn.Module):
    'An odd width, batch statistics, dropout, tied weights and a tensor that is not stored.'
    look_ahead = 1
    def __init__(self, inputs):
        super().__init__()
        self.first, self.norm = torch.nn.Conv1d(inputs, 7, 3, padding=1), torch.nn.BatchNorm1d(7)
        self.second = self.third = torch.nn.Linear(7, 7)
        self.drop, self.gain = torch.nn.Dropout(), torch.full((7,), 2.0)
    def forward(self, x, lengths=None):
        return self.third(self.second(self.drop(self.norm(self.first(x.mT)).mT))) * self.gain

class Peeking(Awkward):
    look_ahead = 0

class Whole(Awkward):
    look_ahead = math.inf

class Silent(Awkward):
    look_ahead = None

class Halving(Awkward):
    def forward(self, x, lengths=None):
        return x[:, ::2]
"""
LSTM = {"_target_": "my_nets.Lstm", "width": 12}


@pytest.fixture(autouse=True)
def users_code(tmp_path, monkeypatch):
    (tmp_path / "awkward.py").write_text(AWKWARD)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    yield
    for name in ("my_nets", "awkward"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("backbone", [LSTM, {"_target_": "awkward.Awkward"}], ids=["lstm", "odd"])
def test_a_backbone_is_stored_exactly_codes_and_passes_gradients(backbone, speech):
    parts = tiny_parts(speech, backbone=backbone)
    save_model("model", "mine", parts)
    codec = Codec.load("model", trust=["my_nets", "awkward"])
    for name, value in codec.recognizer.state_dict().items():
        assert ".user." not in name or value.equal(parts["recognizer"].tensors[name])
    data = codec.encode(speech, 16000)
    assert data == codec.encode(speech, 16000) and len(codec.decode(data)) == len(speech)
    assert codec.encoder().push(speech)

    vocode(codec.synthesizer.trajectories(codec.relax(speech, 16000))).square().mean().backward()
    for trunk in (
        codec.recognizer.stack,
        codec.neural_codec.encoder.stack,
        codec.synthesizer.coarse,
    ):
        assert all(weight.grad.any() for weight in trunk.user.parameters())


def test_without_trust_nothing_is_imported_and_the_module_is_named(speech, capsys):
    save_model("model", "mine", tiny_parts(speech, backbone=LSTM))
    Path("a.vlbr").write_bytes(Codec.load("model", trust=["my_nets"]).encode(speech, 16000))
    del sys.modules["my_nets"]
    for trust in ([], ["my"], ["my_nets.Lstm"], ["torch"]):
        with pytest.raises(VlbrError, match=r"^model: .*--trust my_nets"):
            Codec.load("model", trust=trust)
    for command in (["info", "a.vlbr"], ["decode", "a.vlbr", "a.wav"]):
        assert main([*command, "--model", "model"]) == 1
        assert "--trust my_nets" in capsys.readouterr().err
    assert "my_nets" not in sys.modules
    assert main(["decode", "a.vlbr", "a.wav", "--model", "model", "--trust", "my_nets"]) == 0


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"_target_": "my_nets.Lstm", "width": {"_target_": "os.getcwd"}}, "--trust os"),
        ({"_target_": "awkward.Popen", "args": ["true"]}, "no subclass of torch.nn.Module"),
        ({"_target_": "awkward.Linear"}, "name it by its own module"),
    ],
)
def test_trust_reaches_only_the_trusted_module_s_own_networks(settings, cause, tiny_model):
    parts = load_model(tiny_model).parts
    generator = Part(parts["generator"].config | {"backbone": settings}, {})
    save_model("model", "mine", parts | {"generator": generator})
    with pytest.raises(VlbrError, match=cause):
        assert Codec.load("model", trust=["my_nets", "awkward"]).synthesizer


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("awkward.Peeking", "looks further ahead than its look_ahead of 0"),
        ("awkward.Silent", "must state its look_ahead"),
        ("awkward.Halving", r"must give \(B, T, width\)"),
        ("my_nets.Lstm", "missing .* 'width'"),
        ("nowhere.Net", "on PYTHONPATH or in the current folder"),
    ],
)
def test_a_backbone_that_breaks_the_interface_is_refused(target, cause):
    with pytest.raises(VlbrError, match=f"^{target}.*{cause}"):
        UserBackbone(5, {"_target_": target})


def test_unbounded_look_ahead_codes_files_and_refuses_live_speech(speech):
    save_model("model", "mine", tiny_parts(speech, backbone={"_target_": "awkward.Whole"}))
    codec = Codec.load("model", trust=["awkward"])
    assert (
        isinstance(codec.recognizer, HybridRecognizer) and codec.recognizer.look_ahead == math.inf
    )
    assert len(codec.decode(codec.encode(speech, 16000))) == len(speech)
    for start in (codec.encoder, codec.decoder):
        with pytest.raises(VlbrError, match="live"):
            start()


def customised(tiny_model, target, *more):
    module = f"custom.module={{_target_:my_nets.{target}}}"
    run = open_run(["experiment=custom", f"base.model={tiny_model}", module, *more])
    return Codec.load(run.execute(), trust=["my_nets"])


def test_a_stored_synthesiser_speaks_with_the_weights_given(tiny_model, speech):
    import my_nets

    robot = my_nets.Robot()
    safetensors.torch.save_file(robot.state_dict(), "robot.safetensors")
    stored = customised(tiny_model, "Robot", "custom.weights=robot.safetensors")
    message = stored.analyze(speech, 16000)
    heard = stored.synthesize(message)
    assert heard.equal(Codec.load(tiny_model, synthesizer=robot).synthesize(message))
    assert len(heard) == len(speech) and not heard.equal(Codec.load(tiny_model).synthesize(message))


def test_the_base_model_decodes_what_a_stored_recogniser_heard(tiny_model, speech):
    data = customised(tiny_model, "Hum").encode(speech, 16000)
    base = Codec.load(tiny_model)
    assert set(base.unpack(data).phone_names) == {"ax", "pau"}
    assert torch.isfinite(base.decode(data)).all()


def test_a_released_model_of_format_2_decodes_to_the_same_samples():
    folder = Path(__file__).parent / "golden/model-format-2"
    golden = json.loads((folder / "stream.json").read_text())
    heard = Codec.load(folder, trust=["my_nets"]).decode(bytes.fromhex(golden["stream"]))
    wanted = torch.tensor(golden["samples"])
    assert (heard[::160] - wanted).norm() < 0.02 * wanted.norm()
