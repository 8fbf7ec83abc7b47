"""ABC-MRT16 (Voran 2017), an estimate of the Modified Rhyme Test, by NIST's abcmrt16."""

import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.extras import import_extra

_RECORDINGS = 1200
#: The resampling filter is SciPy's ``resample_poly``'s, since another would move the scores.
_FILTER: dict[str, Any] = {
    "resampling_method": "sinc_interp_kaiser",
    "lowpass_filter_width": 10,
    "rolloff": 1.0,
    "beta": 5.0,
}


def rhyme_number(path: Path) -> int:
    """Which of the test's recordings a file is, by its name."""
    library = _library()
    number = library.file2number(path.name)
    is_known = number and 0 < number <= _RECORDINGS
    # A list or a word beyond the last would pass for another recording.
    if not (is_known and Path(library.number2file(number)).stem in path.name):
        raise VlbrError(f"{path}: not named as a recording of the rhyme test, such as F1_b1_w2")
    return int(number)


def rhyme_percent(number: int, waveform: Tensor) -> float:
    """How surely ``(N,)`` at 16 kHz holds that recording's word, of six: 0 is chance, 100 sure."""
    from torchaudio.functional import resample  # the other measures do not need it

    library = _library()
    samples = resample(waveform.cpu(), SAMPLE_RATE, library.fs, **_FILTER).numpy()
    # It divides digital silence by its norm, and loads its voice detector in a deprecated way.
    with warnings.catch_warnings(action="ignore"):
        return 100 * float(library.process([samples], [number])[0])


def _library() -> ModuleType:
    threads = torch.get_num_threads()
    library = import_extra("abcmrt", "rhyme")
    torch.set_num_threads(threads)  # importing its voice detector leaves one
    return library
