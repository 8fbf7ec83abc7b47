"""What a sender finds out about a recording before it knows the rate, and the first steps to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from vlbr_torch.audio.activity import detect_activity
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import FEATURE_HOP, loudness
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.audio.tones import remove_tones
from vlbr_torch.coding import splice
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import DETAIL_HOP, GRID, Knots, Message, Sizes
from vlbr_torch.ops.devices import move_together, pad_together, upload
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.prosody.pitch.knots import knot_values

#: Samples of silence that the analysis sees after the longest recording of a batch. It sees as
#: much after the shorter ones, so a recording's features do not depend on its batch.
_SILENCE_AFTER = 1280


@dataclass(frozen=True)
class Analysis:
    """All that can be sent of one recording, which lasts L latent frames of 40 ms.

    The tensors of a model without networks have no columns.

    Attributes:
        choices: The message without its detail, at each resolution of pitch, the coarsest first.
        latents: ``(L, detail_depth)``, which are quantised to the detail's codes.
        speaker: ``(L, 1 + voice_size)`` the level and the vector that are sent, with gradients.
        loudness: ``(L, 4)`` the log amplitude of each 10 ms.
    """

    choices: tuple[Message, ...]
    latents: Tensor
    speaker: Tensor
    loudness: Tensor

    @property
    def message(self) -> Message:
        """The choice with the middle resolution of pitch."""
        return self.choices[len(self.choices) // 2]

    def with_message(self, message: Message) -> "Analysis":
        """With this message as the only choice."""
        return replace(self, choices=(message,))

    def crop(self, start: int, end: int) -> "Analysis":
        """Samples ``start`` up to ``end``, which lie where every layer has an edge."""
        choices = tuple(splice.crop(message, start, end) for message in self.choices)
        frames = slice(start // DETAIL_HOP, frame_count(end, DETAIL_HOP))
        return Analysis(choices, self.latents[frames], self.speaker[frames], self.loudness[frames])

    @classmethod
    def join(cls, parts: Sequence["Analysis"]) -> "Analysis":
        """One analysis from consecutive ones."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            choices=tuple(map(splice.join, zip(*(part.choices for part in parts), strict=True))),
            latents=torch.cat([part.latents for part in parts]),
            speaker=torch.cat([part.speaker for part in parts]),
            loudness=torch.cat([part.loudness for part in parts]),
        )


def unbatch(
    batch: Sequence[tuple[Message, ...]], latents: Tensor, speakers: Tensor, bands: Tensor
) -> list[Analysis]:
    """Each recording's analysis, from its choices of message and the batch's padded tensors."""
    levels = loudness(bands.detach()).unflatten(1, (-1, DETAIL_HOP // FEATURE_HOP))
    return [
        Analysis(choices, *(padded[: choices[0].rows] for padded in tensors))
        for choices, *tensors in zip(batch, latents, speakers, levels, strict=True)
    ]


def on_cpu(analyses: Sequence[Analysis]) -> list[Analysis]:
    """Without gradients, and fetched from a device in one copy."""
    tensors = [x.detach() for one in analyses for x in (one.latents, one.speaker, one.loudness)]
    fetched = iter(move_together(tensors, torch.device("cpu")))
    return [Analysis(analysis.choices, *islice(fetched, 3)) for analysis in analyses]


def prepare_speech(
    waveforms: Sequence[Tensor],
    analyzer: Analyzer,
    device: torch.device,
    dtype: torch.dtype = torch.float32,
) -> Speech:
    """The spectra and pitch of ``(N,)`` recordings at 16 kHz, in whole latent frames.

    Tones are taken out first. Aperiodicity is left out, since no sender reads it.
    """
    samples = [len(waveform) for waveform in waveforms]
    padded_length = DETAIL_HOP * frame_count(max(samples), DETAIL_HOP)
    if len({waveform.device for waveform in waveforms}) > 1:
        waveforms = move_together(waveforms, device)
    batch = upload(pad_together(waveforms, padded_length + _SILENCE_AFTER), device).to(dtype)
    lengths = upload(torch.tensor(samples), device)

    batch = remove_tones(batch, lengths)
    activity = detect_activity(batch, lengths)
    # The pitch tracker, like the recogniser, would take a quiet phrase for a loud one's background.
    raised = replace(analyzer, bands=0)(activity.raised(batch))
    raised = raised.select(slice(None), slice(padded_length // analyzer.hop))
    features = raised.amplified(-activity.log_gain(analyzer.hop, raised.f0.shape[1]))
    times = torch.arange(0, padded_length, analyzer.hop, device=device)
    features = replace(features, f0=features.f0 * (times < lengths[:, None]))
    return Speech(samples, features, batch[:, :padded_length], activity)


def phonetic_choices(
    samples: Sequence[int],
    alignments: Sequence[Alignment],
    features: Features,
    resolutions: Sequence[int],
    sizes: Sizes,
) -> list[tuple[Message, ...]]:
    """For each recording of a batch: its phones, timing and pitch at each of these resolutions."""
    knots = {
        resolution: knot_values(features.f0, features.hop, sizes.pitch_resolutions[resolution])
        for resolution in resolutions
    }
    fetched = move_together([*knots.values()], torch.device("cpu"))
    knot_lists = dict(zip(knots, map(Tensor.tolist, fetched), strict=True))
    choices = []
    for index, (length, alignment) in enumerate(zip(samples, alignments, strict=True)):
        phones, durations = tuple(alignment.phones), tuple(alignment.durations)
        messages = []
        for resolution, values in knot_lists.items():
            count = 1 + frame_count(length, sizes.pitch_resolutions[resolution].spacing)
            pitch = Knots(resolution, tuple(values[index][:count]))
            hop, states = alignment.hop, alignment.states
            messages.append(Message(length, hop, phones, durations, pitch, states, sizes=sizes))
        choices.append(tuple(messages))
    return choices


def check_alignments(alignments: Sequence[Alignment], speech: Speech) -> None:
    """Refuse what a user's recogniser has given, unless a message can hold it."""
    for alignment, samples in zip(alignments, speech.samples, strict=True):
        hop = alignment.hop
        if hop % speech.features.hop or GRID % hop or alignment.frames != frame_count(samples, hop):
            raise VlbrError(
                f"the recogniser must cover the speech in frames of a multiple of "
                f"{speech.features.hop} samples that divides {GRID}: "
                f"it gave {alignment.frames} frames of {hop} for {samples} samples"
            )
