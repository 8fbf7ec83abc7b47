"""The sender's networks in a live call: from a window of samples to the analysis of its chunk."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from vlbr_torch.audio import pitch
from vlbr_torch.audio.bands import FEATURE_HOP, to_bands
from vlbr_torch.audio.features import Speech
from vlbr_torch.audio.framing import frame_count
from vlbr_torch.coding.analysis import Analysis, unbatch
from vlbr_torch.coding.live.encoder import StreamingEncoder
from vlbr_torch.coding.live.known_voice import KnownVoice
from vlbr_torch.coding.live.waits import wait
from vlbr_torch.coding.windows import Window
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import AcousticScores
from vlbr_torch.message import DETAIL_HOP, Knots, Message, Voice
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, PHONE_HOP
from vlbr_torch.models.neural.hybrid import STATES, path_alignment, without_pauses
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.models.neural.speaker import Evidence, VoiceTracker
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.neural_codec.notes import scores_for_encoder
from vlbr_torch.prosody.pitch.knots import fit_knots

#: Earlier frames of 10 ms that a chunk's knots are fitted with. Every spacing of knots divides it.
_PITCH_PAST = 160


def start_streaming(model: NeuralCodec, length: int, resolution: int) -> StreamingEncoder:
    """The encoder of one transmission, for chunks of ``length`` samples and a pitch resolution."""
    keeps_state = model.recognizer.keeps_state and model.encoder.keeps_state
    if keeps_state and model.custom_recognizer is None:
        return StatefulEncoder(model, length, resolution)
    return WindowedEncoder(model, length, resolution)


class StatefulEncoder:
    """Passes each frame through the networks once. Only the spectra come from the whole window.

    The best path is decided at each chunk's end, since the recogniser has seen beyond that already.
    """

    def __init__(self, model: NeuralCodec, length: int, resolution: int) -> None:
        assert isinstance(model.recognizer, PhoneRecognizer)
        self._model, self._recognizer, self._resolution = model, model.recognizer, resolution
        self._recognizer_look_ahead = int(model.recognizer.look_ahead)
        # The last frame that the recogniser needs is centred one hop before that look-ahead ends.
        self.look_ahead = self._recognizer_look_ahead + pitch.LOOK_AHEAD - FEATURE_HOP
        self._state = StreamingState(is_last=False)
        self._tracker = VoiceTracker(model.encoder.options["personal"])
        self._known_voice = KnownVoice(length)
        self._frames_ahead = 0  # that the recogniser has been given beyond the last chunk

    def analyze(self, window: Window) -> Analysis:
        """The next chunk. Its steps are those of `NeuralCodec.analyze`."""
        model, samples = self._model, window.end - window.start
        speech = model.prepare([window.samples])
        first = window.start // FEATURE_HOP
        end = frame_count(window.end + self._recognizer_look_ahead, FEATURE_HOP)
        ahead = speech.features.select(slice(None), slice(first, end))

        scores = self._acoustic_scores(speech, window, end)
        path = self._best_path(scores, speech, window)
        alignment = path_alignment(path[: frame_count(samples, PHONE_HOP)])
        knots = self._knots(ahead.f0[0].cpu(), path // STATES, samples)
        phones, durations = alignment.phones, alignment.durations
        message = Message(samples, PHONE_HOP, phones, durations, knots, sizes=model.sizes)

        # The encoder sees one latent frame beyond the chunk.
        frames = FRAMES_PER_LATENT * message.rows
        bands = to_bands(ahead.mcep[:, : frames + FRAMES_PER_LATENT])
        conditions = model.generator.conditions([message])
        evidence = model.speaker_evidence(bands[:, :frames], conditions.cents, conditions.phones)
        evidence = evidence.on_cpu().select(0)
        voice = self._tracker.update(evidence, ahead=evidence.select(slice(0)))
        voices = (self._known_voice.update(voice),)
        labels = model.syllable_labels(message, ahead.select(0, slice(frames)), voices)
        message = replace(message, voices=voices, syllables=labels)

        conditions = model.generator.conditions([message])
        f0 = ahead.f0[:, : bands.shape[1]]
        scores = scores_for_encoder(model.encoder, scores, speech, window.start)
        latents = model.latents(bands, f0, scores, conditions, self._state)
        return unbatch([(message,)], latents, conditions.speaker, bands)[0]

    def _acoustic_scores(self, speech: Speech, window: Window, end: int) -> AcousticScores:
        """The chunk's scores. The recogniser is given the new frames, up to ``end``."""
        mcep = speech.raised_features().mcep
        first, end = window.start // FEATURE_HOP + self._frames_ahead, min(end, mcep.shape[1])
        self._frames_ahead = end - window.end // FEATURE_HOP
        hidden = mcep.new_zeros(1, 0, self._recognizer.trunk.width)
        if first < end:
            self._state.is_last = end == mcep.shape[1]
            hidden = self._recognizer(to_bands(mcep[:, first:end]), state=self._state).layers[-1]
        latent_frames = frame_count(window.end - window.start, DETAIL_HOP)
        hidden = self._state.queued("asr_hidden", hidden, latent_frames)
        waveform = speech.raised_waveform()[:, : len(window.samples)]
        hidden = self._recognizer.fuse_chunk(hidden, waveform, window.start, self._state)
        return AcousticScores(self._recognizer.log_posterior(hidden), hidden)

    def _best_path(self, scores: AcousticScores, speech: Speech, window: Window) -> Tensor:
        """The chunk's ``(T,)`` states on the CPU, going on from the last chunk's."""
        assert speech.activity is not None
        voiced = speech.activity.voiced[:, window.start // PHONE_HOP :]
        allowed = without_pauses(scores.log_posterior, voiced)
        path = self._recognizer.search(allowed, previous=self._state.kept.get("last_state"))
        self._state.kept["last_state"] = path[:, -1]
        return path[0].cpu()

    def _knots(self, f0: Tensor, phones: Tensor, samples: int) -> Knots:
        """``f0`` goes on beyond the chunk's ``phones``, where none rules out stray pitch yet."""
        voiced = torch.tensor(self._model.sizes.phone_set.voiced)[phones]
        voiced = voiced.repeat_interleave(PHONE_HOP // FEATURE_HOP)
        spoken = self._state.with_past("f0", (f0[: len(voiced)] * voiced)[None], _PITCH_PAST)[0]
        sizes, track = self._model.sizes, torch.cat([spoken, f0[len(voiced) :]])
        values = fit_knots(track, FEATURE_HOP, self._resolution, sizes).values
        spacing = sizes.pitch_resolutions[self._resolution].spacing
        first = _PITCH_PAST * FEATURE_HOP // spacing
        return Knots(self._resolution, values[first : first + frame_count(samples, spacing) + 1])


class WindowedEncoder:
    """Analyses a whole window for each chunk, for networks that keep no state."""

    def __init__(self, model: NeuralCodec, length: int, resolution: int) -> None:
        self._model, self._length, self._resolution = model, length, resolution
        recognizer = (
            model.recognizer if model.custom_recognizer is None else model.custom_recognizer
        )
        analysis = FEATURE_HOP * frame_count(pitch.LOOK_AHEAD, FEATURE_HOP)
        self.look_ahead = wait(analysis + recognizer.look_ahead + model.encoder.look_ahead, length)
        self._tracker = VoiceTracker(model.encoder.options["personal"])
        self._known_voice = KnownVoice(length)
        self._decided: Tensor | None = None  # (1, T) states up to the last chunk's end

    def analyze(self, window: Window) -> Analysis:
        """The next chunk, cut out of the analysis of its window."""
        speech, decided = self._model.prepare([window.samples]), self._decided
        if decided is not None:
            decided = decided[:, -window.start // PHONE_HOP :]
        recognition = self._model.recognize(speech, decided)
        if recognition.path is not None:
            self._decided = recognition.path[:, : window.end // PHONE_HOP]
        hop = recognition.alignments[0].hop
        if self._length % hop:
            raise VlbrError(f"a packet must last whole frames, here of {hop} samples")

        find_voices = partial(self._track_voice, window)
        resolutions = [self._resolution]
        (analysis,) = self._model.analyze_recognized(speech, recognition, resolutions, find_voices)
        analysis = analysis.with_message(replace(analysis.message, states=()))
        return analysis.crop(window.start, window.end)

    def _track_voice(self, window: Window, evidence: Evidence) -> tuple[Voice, ...]:
        first, end = window.start // DETAIL_HOP, frame_count(window.end, DETAIL_HOP)
        chunk, ahead = evidence.select(slice(first, end)), evidence.select(slice(end, None))
        return (self._known_voice.update(self._tracker.update(chunk, ahead)),)
