"""The ideal hearer model: the least stress with which a sentence is still understood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vlbr_torch.errors import VlbrError
from vlbr_torch.prosody.hearer.confusion import Confusions
from vlbr_torch.prosody.hearer.language import Sound
from vlbr_torch.prosody.hearer.ngram import BOUNDARY, Floats, Ids, NGram

#: Between two syllables: within a prosodic word, and at its end.
NO_PAUSE, WORD_PAUSE = "pau0", "pau1"

#: The longest sentence. The search takes time that grows with the square of the length.
MAX_UNITS = 60

#: Stress goes from 0 to 1 in this many steps.
_STEPS = 10
#: At this stress or less, the two pauses cannot be told apart.
_PAUSES_MERGE = 0.5


class _Beam(NamedTuple):
    """The best beginnings ``(paths, length)`` of what is heard, and their ``(paths,)`` scores."""

    paths: Ids
    scores: Floats


def syllable_units(words: Sequence[str]) -> list[str]:
    """Mandarin prosodic words as characters with the pauses between them.

    >>> " ".join(syllable_units(["语音", "合成了"]))
    '语 pau0 音 pau1 合 pau0 成 pau0 了'
    """
    units = [unit for word in words for unit in (WORD_PAUSE, *f" {NO_PAUSE} ".join(word).split())]
    return units[1:]


def hear(model: NGram, choices: Sequence[Ids], width: int = 16) -> Ids:
    """The likeliest sentence with one unit from each set, by a beam search of this width."""
    return _best_sentence(model, _search(model, [_start()], choices, width)[-1])


def ideal_stress(
    model: NGram,
    confusions: Confusions,
    units: Sequence[str],
    sounds: Sequence[Sound],
    width: int = 16,
) -> list[float]:
    """Each unit's stress, from 0 to 1, by hill climbing down from full stress.

    In turn, each unit loses a step of stress, unless the hearer would then get more units wrong.
    The search ends when no unit can lose any. A unit that nothing can be taken for, such as a mark,
    ends with none.
    """
    if len(units) > MAX_UNITS:
        raise VlbrError(f"the ideal model takes sentences of at most {MAX_UNITS} units")
    truth = np.array(model.ids(units))
    pauses = np.array(model.ids([NO_PAUSE, WORD_PAUSE]))

    def choices(place: int, steps: int) -> Ids:
        own = truth[place : place + 1]
        if units[place] in (NO_PAUSE, WORD_PAUSE):
            return pauses if steps / _STEPS <= _PAUSES_MERGE else own
        if not sounds[place]:
            return own
        return np.union1d(own, confusions.at_stress(units[place], sounds[place], steps / _STEPS))

    steps = [_STEPS] * len(units)
    sets = [choices(place, _STEPS) for place in range(len(units))]
    beams = _search(model, [_start()], sets, width)
    errors = np.sum(_best_sentence(model, beams[-1]) != truth)
    lowered = True
    while lowered:
        lowered = False
        for place in np.flatnonzero(steps).tolist():
            wider = choices(place, steps[place] - 1)
            if len(wider) > len(sets[place]):
                tried = _search(model, beams[: place + 1], [wider, *sets[place + 1 :]], width)
                wrong = np.sum(_best_sentence(model, tried[-1]) != truth)
                if wrong > errors:
                    continue
                sets[place], beams, errors = wider, tried, wrong
            steps[place] -= 1
            lowered = True
    return [step / _STEPS for step in steps]


def _start() -> _Beam:
    return _Beam(np.array([[BOUNDARY]]), np.zeros(1))


def _search(model: NGram, beams: list[_Beam], choices: Sequence[Ids], width: int) -> list[_Beam]:
    """Add to ``beams`` the beam after each further set."""
    for ids in choices:
        scores = _extension_scores(model, beams[-1], ids)
        best = np.argsort(-scores, axis=None, kind="stable")[: 4 * width]
        rows, columns = np.unravel_index(best, scores.shape)
        paths = np.column_stack([beams[-1].paths[rows], ids[columns]])
        # Of paths that end alike, only the best can win.
        _, first = np.unique(paths[:, -max(1, model.order - 1) :], axis=0, return_index=True)
        kept = np.sort(first)[:width]
        beams.append(_Beam(paths[kept], scores[rows, columns][kept]))
    return beams


def _extension_scores(model: NGram, beam: _Beam, ids: Ids) -> Floats:
    """``(paths, len(ids))``: the score of each path followed by each unit."""
    history = list(beam.paths.T[-model.order :, :, None])
    return beam.scores[:, None] + model.log_probabilities([*history, ids], len(history))


def _best_sentence(model: NGram, beam: _Beam) -> Ids:
    return beam.paths[_extension_scores(model, beam, np.array([BOUNDARY])).argmax(), 1:]
