"""Figures for audio as other codecs deliver it: narrow-band, late, cut short or silent."""

import math
from contextlib import ExitStack
from pathlib import Path

import pytest
import torch
from scipy import signal

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.evaluation import scoring
from vlbr_torch.evaluation import spool as spool_module
from vlbr_torch.evaluation.metrics import distances
from vlbr_torch.evaluation.recordings import Recording
from vlbr_torch.evaluation.spool import spool


def score(original, asr=None, **systems):
    with ExitStack() as stack:
        spools = {name: stack.enter_context(spool([x])) for name, x in systems.items()}
        recording = Recording("a", Path("a.wav"), "some words")
        return scoring.Metrics(asr).score(recording, stack.enter_context(spool([original])), spools)


def filtered(waveform, cutoffs, passes_zero):
    taps = signal.firwin(801, cutoffs, window=("kaiser", 10), pass_zero=passes_zero, fs=16000)
    return torch.from_numpy(signal.fftconvolve(waveform.numpy(), taps, "same")).float()


@pytest.fixture(scope="module")
def noisy(speech):
    return speech + 0.003 * torch.randn(len(speech), generator=torch.Generator().manual_seed(0))


def test_wide_band_figures_are_those_of_the_plain_analysis(speech, noisy):
    clean, coded = (Analyzer(hop=160)(waveform).mcep for waveform in (speech, noisy))
    is_speech = distances.speech_frames(clean)
    scores = score(speech, vlbr=noisy)
    distortion = distances.mel_cepstral_distortion(clean, coded, is_speech)
    assert scores.figures["vlbr"]["distortion_db"] == pytest.approx(distortion, abs=0.1)
    energy = distances.energy_error(clean, coded, is_speech)
    assert scores.figures["vlbr"]["energy_error_db"] == pytest.approx(energy, abs=0.1)
    assert scores.bands["vlbr"] == [0, 8000]


@pytest.mark.parametrize(
    ("cutoffs", "band"), [(3900, [0, 3400]), (5400, [0, 5000]), ([250, 3500], [300, 3400])]
)
def test_a_narrow_side_is_compared_in_the_band_that_both_hold(speech, noisy, cutoffs, band):
    narrow = filtered(speech, cutoffs, passes_zero=not band[0])
    scores = score(speech, vlbr=noisy, narrow=narrow)
    swapped = score(narrow, wide=speech)
    assert scores.bands["narrow"] == swapped.bands["wide"] == band
    rival, ours = scores.figures["narrow"], scores.figures["vlbr"]
    assert rival["distortion_db"] < 0.3 and swapped.figures["wide"]["distortion_db"] < 0.3
    assert rival["energy_error_db"] < 0.6
    # White noise does most harm where speech is weak, which is above the rival's band.
    assert 0.3 < rival["vlbr_distortion_db"] < ours["distortion_db"]


def test_silence_is_worse_than_any_speech_and_a_missing_half_is_silence(speech):
    half = speech[: len(speech) // 2]
    figures = score(speech, mute=speech * 0, wrong=speech.flip(0), half=half).figures
    for name in ("distortion_db", "energy_error_db"):
        assert figures["mute"][name] > max(figures["wrong"][name], figures["half"][name])
    assert figures["half"]["distortion_db"] > 10
    assert math.isnan(figures["mute"]["pitch_error_cents"]) and figures["mute"]["estoi"] < 0.05


def test_a_silent_original_has_no_figures():
    dither = torch.randint(-1, 2, (16000,), generator=torch.Generator().manual_seed(0)) / 65536
    assert all(map(math.isnan, score(dither, vlbr=dither).figures["vlbr"].values()))


@pytest.mark.parametrize(("before", "after"), [(437, 0), (9000, 5000), (50000, 0), (-900, 0)])
def test_a_delay_and_a_surplus_cost_nothing(speech, before, after):
    original = torch.nn.functional.pad(speech, (1000, 1000))
    figures = score(original, late=torch.nn.functional.pad(original, (before, after))).figures
    assert figures["late"]["distortion_db"] < 0.3 and figures["late"]["estoi"] > 0.99


def test_a_long_recording_is_never_read_whole(speech, noisy, monkeypatch):
    expected = score(speech, vlbr=noisy).figures["vlbr"]
    monkeypatch.setattr(spool_module, "CHUNK", len(speech))
    monkeypatch.setattr(scoring, "_PASSAGE", len(speech))
    monkeypatch.setattr(scoring, "_PASSAGE_END", 16000)
    read, lengths, passages = spool_module.Spool.read, [], []

    def noting_read(*arguments):
        lengths.append(len(samples := read(*arguments)))
        return samples

    def asr(waveform, words):
        passages.append(waveform)
        return ""

    monkeypatch.setattr(spool_module.Spool, "read", noting_read)
    # The last third is a pause, which must not count in ESTOI.
    pause = 1e-4 * torch.randn(len(speech), generator=torch.Generator().manual_seed(1))
    decoded = torch.cat([noisy, noisy, pause.flip(0)])
    figures = score(torch.cat([speech, speech, pause]), asr, vlbr=decoded).figures["vlbr"]
    assert max(lengths) == len(speech) and torch.equal(torch.cat(passages), decoded)
    for name in ("distortion_db", "estoi"):
        assert figures[name] == pytest.approx(expected[name], rel=0.02)
