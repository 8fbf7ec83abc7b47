"""A random voice, against hts_engine and against bad input."""

import itertools
import random
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch
from nnmnkwii.util import example_label_file

from vlbr_torch.audio.energy import log_energy
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.cli.main import main
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part, save_model
from vlbr_torch.message import Message
from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.models.hmm.global_variance import MAX_GAIN, restore_variance, sharpen
from vlbr_torch.models.hmm.hsmm.htsvoice import GAIN
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice, state_durations
from vlbr_torch.models.hmm.streams import Stream
from vlbr_torch.phonetics.contexts import FACTORS, ContextSet
from vlbr_torch.phonetics.full_context import add_syllable_labels
from vlbr_torch.phonetics.hts_labels import read_labels, write_labels
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.phonetics.questions import answer
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.phonetics.trees import Forest
from vlbr_torch.training.clustering import gaussian_score, grow_tree

FESTIVAL = read_labels(example_label_file(phone_level=True))
PAIRS = [(i % 8, 3 * i % 8) for i in range(len(syllabify(FESTIVAL.phones)))]
MARKED = replace(
    FESTIVAL, labels=tuple(add_syllable_labels(FESTIVAL.labels, FESTIVAL.phones, PAIRS))
)


def random_voice(factors):
    """Trees of 1 to 13 leaves over a real sentence's labels, rounded as a stored voice is."""
    torch.manual_seed(0)
    contexts = ContextSet.from_factors("random", factors)
    answers = answer(contexts.questions, MARKED.labels)

    def stream(sizes, centre, spread, weight=1.0):
        points = [torch.randn(len(answers), 1) for _ in sizes]
        rows = [torch.cat([x**0, x, x**2], dim=1) for x in points]
        forest = Forest.join(
            [
                grow_tree(answers, own, gaussian_score(1.0), threshold=0, max_leaves=size)
                for own, size in zip(rows, sizes, strict=True)
            ]
        )
        noise = torch.randn(2, forest.leaves, len(centre))
        mean = torch.tensor(centre) + spread * noise[0]
        weights = torch.where(torch.rand(forest.leaves) < weight, 0.9, 0.1)
        return Stream(forest, Gaussians(mean, spread**2 * (0.5 * noise[1]).exp(), weights))

    sizes = [13, 1, 9, 2, 7]
    streams = {
        "mcep": stream(sizes, [-4.0] + [0.0] * 23, 0.1),
        "log_f0": stream(sizes, [5.0, 0.0, 0.0], 0.05, weight=0.8),
        "aperiodicity": stream(sizes, [-4.0, -3.0, -2.0] + [0.0] * 6, 0.1),
        "duration": stream([10], [3.0] * 5, 1.5),
    }
    voice = HsmmVoice(contexts, streams, 80, torch.full((2, 9), 0.01))
    stored = HsmmVoice.from_part(voice.to_part())
    for name, leaves in voice.leaves(MARKED.labels).items():
        assert torch.equal(stored.leaves(MARKED.labels)[name], leaves)
    return stored


@pytest.fixture(scope="module")
def voice():
    return random_voice(["phone", "syllable_phones", "syllable_pitch", "syllable_energy"])


@pytest.mark.skipif(not shutil.which("hts_engine"), reason="needs hts_engine")
@pytest.mark.parametrize("labels", [FESTIVAL, MARKED], ids=["standard", "with-syllable-labels"])
@pytest.mark.parametrize("timed", [True, False])
def test_hts_engine_generates_our_trajectories(tmp_path, monkeypatch, labels, timed):
    monkeypatch.chdir(tmp_path)
    voice = random_voice(list(FACTORS))
    save_model("model", "random", {"hsmm": voice.to_part()})
    assert main(["export", "model", "a.htsvoice"]) == 0
    assert main(["export", "model", "b.htsvoice", "--no-gv"]) == 0
    write_labels("a.lab", labels)
    command = "hts_engine -m b.htsvoice -om mcep -of lf0 -ow b.wav" + " -vp" * timed
    subprocess.run([*command.split(), "a.lab"], check=True)
    subprocess.run(["hts_engine", "-m", "a.htsvoice", "-ow", "a.wav", "a.lab"], check=True)

    ours = voice.speak(labels.labels, labels.durations(80) if timed else None, restore=False)
    mcep, log_f0 = (torch.from_numpy(np.fromfile(name, "f4")) for name in ("mcep", "lf0"))
    mcep = mcep.view(-1, 8) - GAIN * torch.eye(8)[0]
    torch.testing.assert_close(ours.mcep, mcep, atol=1e-4, rtol=0)
    torch.testing.assert_close(ours.f0, log_f0.exp(), atol=0, rtol=1e-4)
    assert 0 < (ours.f0 > 0).sum() < len(ours.f0)
    for name in ("a.wav", "b.wav"):
        assert soundfile.read(name)[0].std() == pytest.approx(float(vocode(ours).std()), rel=0.2)


def test_export_prefers_the_text_voice_and_refuses_clearly(tmp_path, monkeypatch, capsys, voice):
    monkeypatch.chdir(tmp_path)
    text = random_voice(["syllable_stress"]).to_part()
    save_model("both", "both", {"hsmm": voice.to_part(), "speak.hsmm": text})
    save_model("none", "none", {})
    assert main(["export", "both", "a.htsvoice"]) == 0
    assert b"QS syllable_stress" in (tmp_path / "a.htsvoice").read_bytes()
    assert main(["export", "both", "a.htsvoice"]) == main(["export", "none", "b.htsvoice"]) == 1
    errors = capsys.readouterr().err
    assert "a.htsvoice: already exists" in errors and "none: the model has no HSMM voice" in errors
    assert not (tmp_path / "b.htsvoice").exists()


def test_any_message_gives_finite_trajectories_of_its_length(voice):
    rng = random.Random(0)
    for hop, labelled in itertools.product((16, 80, 320) * 5, (False, True)):
        phones = tuple(rng.choices(range(len(PHONES)), k=rng.choice([1, 2, 30])))
        durations = tuple(rng.choices([1, 1, 2, 9], k=len(phones)))
        pairs = tuple((rng.randrange(8), rng.randrange(8)) for _ in syllabify(phones))
        samples = sum(durations) * hop - rng.randrange(hop)
        message = Message(samples, hop, phones, durations, (), syllables=pairs * labelled)
        (features,) = voice.generate([message])
        for trajectory in (features.mcep, features.f0, features.aperiodicity):
            assert len(trajectory) == frame_count(samples, 80) and trajectory.isfinite().all()


def test_syllable_labels_change_the_speech_and_a_text_voice_refuses_a_message(voice):
    durations = tuple(FESTIVAL.durations(80))
    plain = Message(80 * sum(durations), 80, FESTIVAL.phones, durations, ())
    without, marked = voice.generate([plain, replace(plain, syllables=tuple(PAIRS))])
    assert not torch.equal(without.f0, marked.f0)
    with pytest.raises(VlbrError, match="needs text"):
        random_voice(["syllable_stress"]).generate([plain])


def test_states_share_a_phone_by_their_variances():
    mean, variance = torch.tensor([2.0, 2, 4, 2, 2]), torch.tensor([1.0, 1, 6, 1, 1])
    duration = Gaussians(mean.expand(5, 1, 5), variance.expand(5, 1, 5), torch.ones(5, 1))
    assert state_durations(duration, [22, 5, 3, 1, 0]).tolist() == [
        [3, 3, 10, 3, 3],
        [1, 1, 1, 1, 1],
        [1, 0, 1, 0, 1],
        [0, 0, 1, 0, 0],
        [0, 0, 0, 0, 0],
    ]


def test_global_variance_is_restored_within_limits_and_keeps_the_power():
    flat = 0.3 * torch.randn(50, 3, generator=torch.Generator().manual_seed(0))
    speech = torch.arange(50) >= 10
    before = flat[speech].var(0, correction=0)
    target = before * torch.tensor([0.5, 1.7, 100])
    restored = restore_variance(flat, speech, target)
    gains = restored[speech].var(0, correction=0) / before
    torch.testing.assert_close(gains, torch.tensor([1, 1.7, MAX_GAIN**2]))
    assert torch.equal(restored[:10], flat[:10])
    torch.testing.assert_close(log_energy(sharpen(flat, speech, target)), log_energy(flat))


def test_a_damaged_voice_is_refused(voice):
    part = voice.to_part()
    damaged = [
        Part(part.config | {key: value}, part.tensors)
        for key in part.config
        for value in (None, -1, [])
    ]
    damaged.append(Part(part.config | {"questions": "QS a {*}"}, part.tensors))
    for key, tensor in part.tensors.items():
        damaged.append(Part(part.config, {k: v for k, v in part.tensors.items() if k != key}))
        wild = torch.full_like(tensor, torch.nan if tensor.is_floating_point() else 10**6)
        for other in (wild, tensor[1:], tensor[None], tensor.flatten()[0]):
            damaged.append(Part(part.config, part.tensors | {key: other}))
    for each in damaged:
        with pytest.raises(VlbrError):
            HsmmVoice.from_part(each)
