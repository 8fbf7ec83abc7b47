"""Plans for what read sentences lack, and a sender must carry all the same.

Each function draws by torch's global generator. A stretch that has no aligned words or no voice to
work on is left as it is.
"""

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.audio.bands import BANDS, DB, FEATURE_HOP
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.training.data.batch import Plan
from vlbr_torch.training.data.distortion import Effect, Gain, Resynthesis, between, uniform
from vlbr_torch.training.data.sampler import NO_WORD, Stretch, join

_SILENT = -20.0  # a log amplitude
_FADE = 80  # samples at each end of a cut, against clicks
_HIGHEST_F0 = 500.0  # the pitch tracker stops soon after
_SUNG_APERIODICITY = -1.5  # at most, as a log amplitude; more noise would drown a high note
_FRAME_SECONDS = FEATURE_HOP / SAMPLE_RATE


def silence(like: Stretch) -> Stretch:
    """A pause of the same length."""
    frames = len(like.f0)
    return Stretch(
        waveform=torch.zeros_like(like.waveform),
        mcep=functional.pad(torch.full((frames, 1), _SILENT), (0, BANDS - 1)),
        f0=torch.zeros(frames),
        aperiodicity=torch.zeros_like(like.aperiodicity),
        states=PAUSE * STATES + torch.arange(frames) * STATES // max(1, frames),
        labels=torch.zeros_like(like.labels),
        words=torch.full((frames,), NO_WORD),
    )


def word_alone(stretch: Stretch, background: Effect | None) -> Plan:
    """One of its whole words, with silence in place of the rest."""
    words = [run for run in _runs(stretch)[1:-1] if stretch.words[run.start] != NO_WORD]
    if not words:
        return Plan(stretch)
    word = words[int(torch.randint(len(words), ()))]
    before, after = stretch.select(slice(word.start)), stretch.select(slice(word.stop, None))
    alone = join([silence(before), _cut(stretch, word), silence(after)])
    return Plan(alone, damage=[background]) if background else Plan(alone, has_new_spectra=True)


def shuffled(stretch: Stretch) -> Plan:
    """Its whole words and pauses in a random order, between those that its ends cut short."""
    runs = _runs(stretch)
    if len(runs) < 4:
        return Plan(stretch)
    order = [0, *(1 + torch.randperm(len(runs) - 2)).tolist(), -1]
    return Plan(join([_cut(stretch, runs[index]) for index in order]), has_new_spectra=True)


def held_vowel(stretch: Stretch) -> Plan:
    """Resynthesised, with a loud voiced frame held for 25 to 60 % of the time, with vibrato."""
    if not stretch.f0.any():
        return Plan(stretch)
    return _resynthesised(join(_hold(stretch)), warping=torch.zeros(1))


def high_note(stretch: Stretch) -> Plan:
    """A held vowel that is sung at 450 to 1100 Hz. Half of the time, silence surrounds it.

    The pitch tracker finds a half or a third of such a pitch, and so does the target. A model that
    has heard only buzzers up there learns to silence a singer.
    """
    if not stretch.f0.any():
        return Plan(stretch)
    before, note, after = _hold(stretch)
    f0 = note.f0 * uniform(450, 1100) / note.f0[0]
    note = note._replace(f0=f0, aperiodicity=note.aperiodicity.clamp_max(_SUNG_APERIODICITY))
    if uniform(0, 1) < 0.5:
        before, after = silence(before), silence(after)
    plan = _resynthesised(join([before, note, after]), warping=torch.zeros(1))
    return plan._replace(has_new_pitch=True)


def much_higher(stretch: Stretch) -> Plan:
    """Resynthesised at a median of 300 to 450 Hz, with formants a tenth to a quarter higher."""
    if not stretch.f0.any():
        return Plan(stretch)
    f0 = stretch.f0 * uniform(300, 450) / stretch.f0[stretch.f0 > 0].median()
    return _resynthesised(stretch._replace(f0=f0.clamp_max(_HIGHEST_F0)), between(-0.11, -0.05))


def level_step(stretch: Stretch) -> Plan:
    """10 to 30 dB quieter before or after a random frame."""
    length = len(stretch.f0)
    is_before = torch.arange(length) < uniform(0.15, 0.85) * length
    log_gain = -uniform(10, 30) / DB * (is_before if uniform(0, 1) < 0.5 else ~is_before)
    mcep = stretch.mcep + functional.pad(log_gain[:, None], (0, BANDS - 1))
    return Plan(stretch._replace(mcep=mcep), [Gain(log_gain)])


def _hold(stretch: Stretch) -> tuple[Stretch, Stretch, Stretch]:
    """The frames before a held vowel, the vowel and those after it, as many as the stretch has."""
    length, power = len(stretch.f0), stretch.waveform.square().mean(1) * (stretch.f0 > 0)
    # The loudest frames are nearly all in vowels, so this needs no transcript.
    is_loud = (stretch.f0 > 0) & (power >= power.max() / 4)
    vowel = int(torch.multinomial(is_loud.float(), 1))
    duration = int(uniform(0.25, 0.6) * length)
    first = min(duration, max(0, vowel + (duration - length) // 2))

    held = stretch.select(torch.full((duration,), vowel))
    cycles = uniform(4.5, 6.5) * _FRAME_SECONDS * torch.arange(duration)
    octaves = uniform(0, 0.04) * (2 * torch.pi * cycles).sin()
    held = held._replace(f0=held.f0 * 2**octaves)
    before, after = slice(first, vowel), slice(vowel, first + length - duration)
    return stretch.select(before), held, stretch.select(after)


def _resynthesised(stretch: Stretch, warping: Tensor) -> Plan:
    voice = Resynthesis(stretch.mcep, stretch.f0, stretch.aperiodicity, warping)
    return Plan(stretch, [voice], has_new_spectra=True)


def _runs(stretch: Stretch) -> list[slice]:
    """The frames of each word, and of each pause between words."""
    ends = stretch.words.unique_consecutive(return_counts=True)[1].cumsum(0).tolist()
    return list(map(slice, [0, *ends[:-1]], ends))


def _cut(stretch: Stretch, frames: slice) -> Stretch:
    part = stretch.select(frames)
    rising = ((torch.arange(part.waveform.numel()) + 0.5) / _FADE).clamp_max(1)
    return part._replace(waveform=part.waveform * (rising * rising.flip(0)).view(-1, FEATURE_HOP))
