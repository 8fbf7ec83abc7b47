"""The rise of a yes-no question. It is a rule, as the training sentences hold next to none."""

import torch
from torch import Tensor

from vlbr_torch.phonetics.script import Script
from vlbr_torch.prosody.intonation.descriptors import Description
from vlbr_torch.prosody.pitch import tilt

#: How far the pitch rises, in ln F0.
_RISE = 0.4


def is_yes_no_question(script: Script) -> bool:
    """Whether a sentence ends in a question mark, and no phrase of it opens with a wh-word."""
    openers = (script.words[phrase[0]].part_of_speech for phrase in script.phrases)
    return script.words[-1].word.punctuation == "?" and "wp" not in openers


def with_final_rise(f0: Tensor, description: Description) -> Tensor:
    """``f0 (T,)`` in Hz, rising from the last accented syllable, or else from the last one."""
    spans = description.timing.spans
    accented = [k for k, syllable in enumerate(description.script.syllables) if syllable.accented]
    start = spans[accented[-1] if accented else -1].start
    rise = tilt.Event(start=float(f0[start].log()), amplitude=_RISE, tilt=1.0, peak=1.0)
    log_f0 = tilt.render([rise], [range(start, spans[-1].stop)], len(f0))
    return torch.cat([f0[:start], log_f0[start:].exp()])
