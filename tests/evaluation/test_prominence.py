import numpy as np
import pysptk
import pytest
import torch

from vlbr_torch import Codec
from vlbr_torch.evaluation.metrics.prominence import TimedWord, locate_words, prominence


def hum(pitch=150.0, gain=0.1, samples=4000):
    sawtooth = (torch.arange(samples) * pitch / 16_000) % 1 - 0.5
    return gain * sawtooth * torch.hann_window(samples).sqrt()


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize("cue", [{"pitch": 200.0}, {"gain": 0.3}, {"samples": 6400}], ids=str)
def test_each_cue_raises_a_words_score(place, cue):
    scores = []
    for changed in ({}, cue):
        usual = [(140.0, 0.12, 4160), (150.0, 0.1, 4480), (160.0, 0.08, 3840), (170.0, 0.15, 4800)]
        options = [dict(zip(("pitch", "gain", "samples"), row, strict=True)) for row in usual]
        options[place] |= changed
        pieces = [hum(**each) for each in options]
        ends = torch.tensor([len(piece) for piece in pieces]).cumsum(0).tolist()
        spoken = [TimedWord(end - len(p), end, 3) for p, end in zip(pieces, ends, strict=True)]
        scores.append(prominence(torch.cat(pieces), spoken)[place])
    assert scores[1] > scores[0] + 1


def test_silence_has_finite_scores():
    spoken = [TimedWord(0, 3200, 2), TimedWord(3200, 8000, 2)]
    assert prominence(torch.zeros(8000), spoken).isfinite().all()


def test_scores_do_not_depend_on_what_sptk_drew_before(speech):
    spoken = [TimedWord(start, start + 8000, 3) for start in range(8000, 48_000, 8000)]
    scores = []
    for _ in range(2):
        scores.append(prominence(speech, spoken))
        pysptk.excite(np.zeros(2), 1, gaussian=True)  # leaves half of a pair of numbers
    assert torch.equal(*scores)


def test_words_are_found_where_they_were_put():
    slt, gap = Codec.load("slt"), torch.zeros(8000)
    first, second = (slt.synthesize(slt.compose(text)) for text in ("Seven.", "Sailors."))
    alone = locate_words(second, "Sailors.")[0]
    one, two = locate_words(torch.cat([gap, first, gap, second]), "Seven, sailors.")
    assert len(gap) <= one.start < one.end <= len(gap) + len(first)
    assert two.start - 2 * len(gap) - len(first) == pytest.approx(alone.start, abs=640)
