"""From audio to messages. `Sender.send` is the whole way."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from vlbr_torch.audio.activity import detect_activity
from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.audio.tones import remove_tones
from vlbr_torch.coding.batching import batches
from vlbr_torch.coding.levels import matched_voices, voices_to_check
from vlbr_torch.coding.rate import Choices, RateControl
from vlbr_torch.coding.splice import crop, join
from vlbr_torch.coding.windows import Window, Windower
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Encoder, Recognition, Recognizer, Synthesizer
from vlbr_torch.message import GRID, MAX_SAMPLES, Knots, Message, Sizes, Voice
from vlbr_torch.ops.devices import upload
from vlbr_torch.phonetics.alignment import Alignment
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.prosody.pitch.contour import as_knots, in_voiced_phones, voicing_runs
from vlbr_torch.prosody.pitch.knots import fit_knots

#: Longer recordings are analysed in blocks of this many samples, some 20 s.
BLOCK = 128 * GRID
_LOOK_AHEAD = 4 * GRID

Result = TypeVar("Result")


class Sender:
    """The sending end of a model, whose modules are on ``device``.

    Syllable labels are sent if there is a ``codebook``.
    """

    def __init__(
        self,
        analyzer: Analyzer,
        recognizer: Recognizer,
        encoder: Encoder,
        codebook: SyllableCodebook | None,
        sizes: Sizes,
        device: torch.device,
        generator: Synthesizer | None = None,
    ) -> None:
        self._generator = generator
        self.analyzer = replace(analyzer, bands=0)
        self.recognizer, self.encoder, self.codebook = recognizer, encoder, codebook
        self.sizes, self.device = sizes, device
        every = range(len(sizes.pitch_resolutions))
        self._resolutions = every if encoder.resolution is None else [encoder.resolution]

    @torch.no_grad()
    def send(
        self,
        waveforms: Sequence[Tensor],
        fit: Callable[[Choices], Result],
        listen: Callable[[Speech], Recognition] | None = None,
        find_voices: Callable[[Speech, Recognition], list[tuple[Voice, ...]]] | None = None,
        resolutions: Sequence[int] = (),
        rate: RateControl | None = None,
    ) -> list[Result]:
        """Features, phones, pitch, voice, detail and rate, for a batch of ``(N,)`` at 16 kHz.

        ``fit`` is the rate control. Windows of a longer recording or of a live call bring their
        own ``listen`` and ``find_voices``, which remember the windows before. The choices are in
        these ``resolutions`` of pitch, or else in all that suit the encoder. Given the
        ``rate``, levels are checked against what it would send.
        """
        speech = self.features(waveforms)
        heard = (listen or self.recognizer.listen)(speech)
        messages = list(map(self._phones, speech.samples, heard.alignments))

        spoken = self._spoken(speech, heard)
        pitches = [self._knots(features, resolutions or self._resolutions) for features in spoken]
        voices = (find_voices or self.encoder.voices)(speech, heard)
        messages = list(map(self._with_prosody, messages, spoken, pitches, voices))

        details = self.encoder.detail(speech, heard, messages)
        choices = [
            tuple(replace(message, pitch=knots, detail=detail) for knots in pitch)
            for message, pitch, detail in zip(messages, pitches, details, strict=True)
        ]
        if rate:
            choices = [self._checked(*pair, rate) for pair in zip(choices, spoken, strict=True)]
        return list(map(fit, choices))

    def _checked(self, choices: Choices, original: Features, rate: RateControl) -> Choices:
        """The choices, at levels that make them as loud as the original."""
        if self._generator is None or not voices_to_check(choices[0]):
            return choices
        sent = rate(choices)
        (decoded,) = self._generator.generate([replace(sent, pitch=as_knots(sent))])
        voices = matched_voices(choices[0], original, decoded)
        return tuple(replace(message, voices=voices) for message in choices)

    def send_all(self, waveforms: Sequence[Tensor], rate: RateControl) -> list[Message]:
        """`send` for any number of recordings of any length: short ones batched, long in blocks."""
        found: dict[int, Message] = {}
        for group in batches([len(each) for each in waveforms], self.device):
            if short := [index for index in group if len(waveforms[index]) <= BLOCK]:
                messages = self.send([waveforms[index] for index in short], rate, rate=rate)
                found.update(zip(short, messages, strict=True))
        return [
            found[index] if index in found else rate(self.choices([waveform], rate=rate))
            for index, waveform in enumerate(waveforms)
        ]

    def choices(
        self,
        blocks: Iterable[Tensor],
        resolutions: Sequence[int] = (),
        rate: RateControl | None = None,
    ) -> Choices:
        """All that can be sent of one recording of any length, in any pieces, in flat memory."""
        rate = rate and replace(rate, max_bytes=None)  # that limit is not for one block
        listener, pieces = Listener(self.recognizer), []
        for window in _windows(blocks):
            listen = partial(listener.listen, window)
            (whole,) = self.send([window.samples], tuple, listen, None, resolutions, rate)
            pieces.append([crop(message, window.start, window.end) for message in whole])
        if not pieces:
            raise VlbrError("the audio holds no samples")
        return tuple(map(join, zip(*pieces, strict=True)))

    def features(self, waveforms: Sequence[Tensor]) -> Speech:
        """Analyse ``(N,)`` recordings at 16 kHz together, without tones, in whole rows."""
        samples = [len(waveform) for waveform in waveforms]
        batch = pad_sequence(list(waveforms), batch_first=True).to(self.device, torch.float32)
        batch = functional.pad(batch, (0, -max(samples) % self.sizes.detail_hop))
        lengths = upload(torch.tensor(samples), self.device)
        batch = remove_tones(batch, lengths)
        activity = detect_activity(batch, lengths)
        # The pitch tracker, too, would take a quiet phrase for the background of a loud one.
        raised = self.analyzer(activity.raised(batch))
        features = raised.amplified(-activity.log_gain(raised.hop, raised.f0.shape[1]))
        return Speech(samples, features, batch, activity)

    def _phones(self, samples: int, found: Alignment) -> Message:
        hop = found.hop
        if hop % self.analyzer.hop or GRID % hop or found.frames != frame_count(samples, hop):
            raise VlbrError(
                f"the recogniser must cover the speech in frames of a multiple of "
                f"{self.analyzer.hop} samples that divides {GRID}: "
                f"it gave {found.frames} frames of {hop} for {samples} samples"
            )
        phones, durations = tuple(found.phones), tuple(found.durations)
        return Message(samples, hop, phones, durations, (), found.states, sizes=self.sizes)

    def _spoken(self, speech: Speech, heard: Recognition) -> list[Features]:
        """Each recording's features. Unless voicing is sent, stray pitch would only cost bits."""
        if not self.encoder.sends_voicing:
            speech = speech._replace(features=in_voiced_phones(speech.features, heard.alignments))
        return speech.utterances()

    def _knots(self, features: Features, resolutions: Sequence[int]) -> list[Knots]:
        f0 = features.f0.cpu()
        return [fit_knots(f0, features.hop, resolution, self.sizes) for resolution in resolutions]

    def _with_prosody(
        self, message: Message, features: Features, pitch: list[Knots], voices: tuple[Voice, ...]
    ) -> Message:
        """The message with its middling pitch, its voices, and any voicing and syllable labels."""
        message = replace(message, pitch=pitch[len(pitch) // 2], voices=voices)
        if self.encoder.sends_voicing:
            voicing = voicing_runs(features.f0[:: message.hop // features.hop])
            message = replace(message, voicing=voicing)
        if self.codebook:
            features = self.encoder.at_usual_level(features, voices)
            labels = self.codebook.label(message.phones, message.durations, message.hop, features)
            message = replace(message, syllables=labels)
        return message


class Listener:
    """Recognises consecutive windows, each going on from the path that the last one decided."""

    def __init__(self, recognizer: Recognizer) -> None:
        self._recognizer = recognizer
        self._decided: Tensor | None = None
        self._hop = 1

    def listen(self, window: Window, speech: Speech) -> Recognition:
        """What is heard in ``window``, whose analysis is ``speech``."""
        past = None if self._decided is None else self._decided[:, -window.start // self._hop :]
        heard = self._recognizer.listen(speech, past)
        if heard.states is not None:
            self._hop = heard.alignments[0].hop
            self._decided = heard.states[:, : window.end // self._hop]
        return heard


def _windows(blocks: Iterable[Tensor]) -> Iterator[Window]:
    windower, total = Windower(BLOCK, _LOOK_AHEAD), 0
    for block in blocks:
        total += len(block)
        if total > MAX_SAMPLES:
            raise VlbrError("the audio is longer than the four hours that a stream can hold")
        yield from windower.push(block)
    yield from windower.flush()
