"""The neural codec as one batched, differentiable module.

    audio ─▶ spectra, F0 ─▶ recogniser ─▶ phones, durations ──┐
                  │              │        pitch knots, voice ─┼─▶ generator ─▶ MLPG ─▶ MLSA ─▶ audio
                  └─▶ encoder ◀──┘                            │
                         └─▶ latents ─▶ quantiser ─▶ codes ───┘

Phones, durations, knots, voices and codes are the `Tokens`, which a range coder packs to bytes.
A *voice* is a speaker's vector and loudness. A *latent frame* lasts 40 ms, and its *rate level* is
the number of its codes, at most ``detail_depth``. In shapes, L counts latent frames, 2L frames of
phones and 4L frames of spectra. `Conditions` are tokens laid out by frame, for the networks.
"""

import os
from collections.abc import Callable, Collection, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.analysis import Analyzer
from vlbr_torch.audio.bands import FEATURE_HOP, to_bands
from vlbr_torch.audio.features import Features, Speech
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.bitstream.batches import pack_tokens
from vlbr_torch.coding.allocation import Allocation, to_tokens
from vlbr_torch.coding.analysis import (
    Analysis,
    check_alignments,
    on_cpu,
    phonetic_choices,
    prepare_speech,
    unbatch,
)
from vlbr_torch.coding.batching import halving
from vlbr_torch.coding.rate import RateControl, check_rate
from vlbr_torch.coding.receiver import to_waveforms
from vlbr_torch.coding.sender import Sender
from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.interfaces import AcousticScores, Recognition, Recognizer
from vlbr_torch.io.storage import StoredModel, load_model
from vlbr_torch.message import Message, Sizes, Voice
from vlbr_torch.models.neural import speaker
from vlbr_torch.models.neural.conditions import Conditions
from vlbr_torch.models.neural.encoder_base import EncoderInput, EncoderNetwork
from vlbr_torch.models.neural.entropy import EntropyModel
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, PHONE_HOP
from vlbr_torch.models.neural.generator_base import GeneratorNetwork
from vlbr_torch.models.neural.hybrid import Hybrid
from vlbr_torch.models.neural.quantizer import Quantizer, with_gradient_of
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.neural_codec import checks
from vlbr_torch.neural_codec.notes import scores_for_encoder, smooth_high_notes
from vlbr_torch.neural_codec.origin import NETWORKS, Origin
from vlbr_torch.neural_codec.surrogates import estimated_code_bits, with_voice_gradients
from vlbr_torch.ops.devices import pad_together, upload
from vlbr_torch.ops.modes import eager_fp32, outside_inference_mode
from vlbr_torch.parts import Parts, usable_device
from vlbr_torch.phonetics.alignment import frame_phones
from vlbr_torch.phonetics.phones import PAUSE
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.prosody.pitch.contour import in_voiced_phones
from vlbr_torch.prosody.pitch.knots import knot_contour
from vlbr_torch.tokens import Tokens


class Output(NamedTuple):
    """What `NeuralCodec.forward` gives: ``(B, N)`` audio, ``(B,)`` bits, and the tokens sent."""

    audio: Tensor
    bits: Tensor
    tokens: Tokens


class NeuralCodec(nn.Module):
    """Padded batches of speech to `Tokens` and back, on the module's device. Use `load`.

    A recording's result does not depend on its batch or on what lies in its padding. One of over
    20 s is analysed in blocks of that length. `forward`, `encode`, `decode` and `bits` compute
    in the weights' own precision, whatever autocast says, so that no mode changes a stream.

    Attributes:
        recognizer: Scores the states of phones, and searches for the best path.
        encoder: Finds the voice and the latents.
        generator: Turns tokens into the vocoder's parameters.
        entropy: Predicts the codes. Models of the earlier design have none.
        custom_recognizer: A user's, which finds the phones in the other's place.
        sizes, analyzer, codebook: What messages hold, how spectra are measured, and any quantiser
            of syllable labels.
        origin: The stored model that it came from, with the range coder's tables.
    """

    sample_rate = SAMPLE_RATE

    def __init__(
        self,
        recognizer: Hybrid,
        encoder: EncoderNetwork,
        generator: GeneratorNetwork,
        entropy: EntropyModel | None,
        sizes: Sizes,
        analyzer: Analyzer,
        codebook: SyllableCodebook | None = None,
        custom_recognizer: Recognizer | None = None,
        origin: Origin | None = None,
    ) -> None:
        super().__init__()
        checks.check_networks(recognizer, encoder, generator, sizes)
        self.recognizer, self.encoder, self.generator = recognizer, encoder, generator
        self.entropy, self.custom_recognizer = entropy, custom_recognizer
        self.sizes, self.analyzer, self.codebook = sizes, analyzer, codebook
        self.origin = origin

    @classmethod
    @outside_inference_mode
    def load(
        cls,
        model: str | os.PathLike[str] = "general",
        device: str | torch.device = "cpu",
        trust: Collection[str] = (),
    ) -> Self:
        """Load a shipped model by name, or any neural model by its folder, in evaluation mode.

        ``trust`` lists the Python modules that the model may import a user's classes from.
        """
        stored = load_model(model, trust)
        with naming(stored.name):
            return cls.from_parts(Parts(stored.parts, usable_device(device)), stored)

    @classmethod
    def from_parts(cls, parts: Parts, stored: StoredModel | None = None) -> Self:
        """The module of a model's parts. Unless they are ``stored``, it can make no streams."""
        if "generator" not in parts.stored:
            raise VlbrError("it has no neural generator; `Codec` loads every model")
        networks = parts["recognizer"], parts["encoder"], parts["generator"], parts.get("entropy")
        settings = parts.sizes, parts["features"], parts.get("syllables")
        origin = Origin(stored, parts) if stored else None
        return cls(*networks, *settings, parts.get("custom_recognizer"), origin).eval()

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write an ordinary model folder, and become that model.

        It gets an identity of its own if the generator or the entropy model has changed.
        """
        networks = {name: getattr(self, name) for name in NETWORKS if getattr(self, name)}
        self.origin = self._stored.save(folder, networks)

    @property
    def quantizer(self) -> Quantizer:
        """Rounds the latents to codes. Its weights are among the generator's."""
        return self.generator.quantizer

    @property
    def device(self) -> torch.device:
        """Where the weights are."""
        return self.generator.usual_voice.device

    @eager_fp32
    def forward(
        self,
        audio: Tensor,
        lengths: Tensor | None = None,
        bitrate: float | None = None,
        rate_level: int | Tensor | None = None,
    ) -> Output:
        """The values of `encode`, `decode` and `bits`, with straight-through gradients.

        The tokens' codes and voices are floats. Phones and pitch knots have no gradient.
        """
        sender = self.sender()
        analyses = sender.analyze(checks.recordings(audio, lengths))
        tokens = self._choose_tokens(sender, analyses, audio.shape[1], bitrate, rate_level)
        latents = pad_together([analysis.latents for analysis in analyses])
        speakers = pad_together([analysis.speaker for analysis in analyses])
        speakers = speakers.take_along_dim(tokens.voice_starts.clamp_min(0)[..., None], 1)
        tokens = with_voice_gradients(tokens, speakers[..., 0], speakers[..., 1:])
        unrounded = self.quantizer.unrounded(latents, tokens.rate_levels)
        tokens = replace(tokens, codes=with_gradient_of(tokens.codes, unrounded))
        return Output(self.decode(tokens), self.bits(tokens), tokens)

    @torch.no_grad()
    @eager_fp32
    def encode(
        self,
        audio: Tensor,
        lengths: Tensor | None = None,
        bitrate: float | None = None,
        rate_level: int | Tensor | None = None,
    ) -> Tokens:
        """What is sent of a batch.

        Args:
            audio: ``(B, N)`` floats within ±1, at 16 kHz.
            lengths: ``(B,)`` samples, or None if no recording is padded.
            bitrate: Bit/s of the whole stream; by default the model's own.
            rate_level: In place of a bit rate: the codes in each latent frame, as one number or
                ``(B,)``. Nothing is searched for then, and the range coder does not run.
        """
        sender = self.sender()
        analyses = sender.analyze(checks.recordings(audio, lengths))
        return self._choose_tokens(sender, analyses, audio.shape[1], bitrate, rate_level)

    @eager_fp32
    def decode(self, tokens: Tokens) -> Tensor:
        """``(B, tokens.samples)`` audio within ±1, which is zero beyond each length."""
        checks.check_tokens(tokens, self.generator, self.sizes, self.origin)
        tokens = tokens.to(self.device)

        def render(rows: Sequence[int]) -> list[Tensor]:
            part = tokens.select(slice(rows[0], rows[-1] + 1))
            return [to_waveforms(self.generate(part), part.lengths)]

        waveforms = torch.cat(halving(render, range(len(tokens))))
        return functional.pad(waveforms, (0, tokens.samples - waveforms.shape[1]))

    def generate(self, tokens: Tokens) -> Features:
        """The vocoder's ``(B, T, ...)`` parameters for tokens."""
        return self.generator.trajectories(self.generator.conditions(tokens))

    @eager_fp32
    def bits(self, tokens: Tokens) -> Tensor:
        """``(B,)`` bits in the whole streams.

        The value is exact. The gradient is that of the entropy model's estimate for the codes.
        """
        checks.check_tokens(tokens, self.generator, self.sizes, self.origin)
        coder = self._stored.coder(self.generator, self.entropy)
        sizes = [8 * len(stream) for stream in pack_tokens(coder, tokens, self._stored.identity)]
        bits = upload(torch.tensor(sizes), self.device).to(self._dtype)
        if not torch.is_grad_enabled():
            return bits
        conditions = self.generator.conditions(tokens)
        return with_gradient_of(bits, estimated_code_bits(conditions, self.entropy, self.quantizer))

    @eager_fp32
    def pack(self, tokens: Tokens) -> list[bytes]:
        """A stream for each recording. After training, the model has to be saved first."""
        checks.check_tokens(tokens, self.generator, self.sizes, self.origin)
        return self._stored.pack(tokens, self.generator, self.entropy)

    @eager_fp32
    def unpack(self, streams: Sequence[bytes]) -> Tokens:
        """The tokens in this model's streams. A damaged stream is refused."""
        checks.check_streams(streams)
        return self._stored.unpack(streams).to(self.device)

    # The sender's steps. `Codec`, live coding and training use them too.

    def sender(self, pitch_resolutions: Sequence[int] = ()) -> Sender:
        """`analyze` for recordings of any number and length, and the way on to their streams."""
        checks.check_precision(self.generator)
        analyze = partial(self.analyze, pitch_resolutions=pitch_resolutions)
        quantizer = self.quantizer if self.device.type == "cpu" else deepcopy(self.quantizer).cpu()
        return Sender(analyze, self.device, quantizer, self.generate)

    def analyze(
        self, waveforms: Sequence[Tensor], pitch_resolutions: Sequence[int] = ()
    ) -> list[Analysis]:
        """All that can be sent of a batch of ``(N,)`` recordings, whatever the rate."""
        speech = self.prepare(waveforms)
        return self.analyze_recognized(speech, self.recognize(speech), pitch_resolutions)

    def prepare(self, waveforms: Sequence[Tensor]) -> Speech:
        """The spectra and the F0 of ``(N,)`` recordings, as a padded batch."""
        return smooth_high_notes(prepare_speech(waveforms, self.analyzer, self.device, self._dtype))

    def recognize(self, speech: Speech, decided: Tensor | None = None) -> Recognition:
        """The phones of a batch. A call's search goes on from the ``(B, T)`` states decided."""
        if self.custom_recognizer is None:
            return self.recognizer.recognize_batch(speech, decided)
        recognition = self.custom_recognizer.recognize_batch(speech, decided)
        check_alignments(recognition.alignments, speech)
        return recognition._replace(scores=None)

    def analyze_recognized(
        self,
        speech: Speech,
        recognition: Recognition,
        pitch_resolutions: Sequence[int] = (),
        find_voices: Callable[[speaker.Evidence], tuple[Voice, ...]] | None = None,
    ) -> list[Analysis]:
        """Given the phones: fit the pitch knots, find the voices, and then compute the latents.

        Args:
            pitch_resolutions: Those to choose among; by default all that suit the encoder.
            find_voices: From one recording's evidence to its voices, in place of the usual way.
        """
        alignments, bands = recognition.alignments, to_bands(speech.features.mcep)
        phone_set = self.sizes.phone_set
        # The generator finds the voicing itself, so stray F0 would only cost bits.
        spoken = speech._replace(features=in_voiced_phones(speech.features, alignments, phone_set))
        resolutions = pitch_resolutions or self.encoder.pitch_resolutions
        # For each recording, one candidate message for each resolution of pitch.
        batch = phonetic_choices(
            speech.samples, alignments, spoken.features, resolutions, self.sizes
        )

        phones = frame_phones(alignments, PHONE_HOP, bands.shape[1] * FEATURE_HOP // PHONE_HOP)
        phones = functional.one_hot(upload(phones, self.device), len(phone_set)).to(bands.dtype)
        evidence = self.speaker_evidence(bands, self.middle_contour(spoken.features.f0), phones)
        fetched = evidence.on_cpu()
        for index, features in enumerate(spoken.utterances()):
            own_evidence = fetched.select(index, slice(batch[index][0].rows))
            voices = (find_voices or self._find_voices)(own_evidence)
            labels = self.syllable_labels(batch[index][0], features, voices)
            batch[index] = tuple(replace(m, voices=voices, syllables=labels) for m in batch[index])

        tokens = Tokens.from_messages([choices[len(choices) // 2] for choices in batch])
        tokens = tokens.to(self.device)
        if torch.is_grad_enabled():
            tokens = with_voice_gradients(tokens, *speaker.pool_voices(evidence, tokens))
        conditions = self.generator.conditions(tokens)
        scores = recognition.scores or self.recognizer.acoustic_scores(speech)
        scores = scores_for_encoder(self.encoder, scores, speech)
        latents = self.latents(bands, speech.features.f0, scores, conditions)
        return unbatch(batch, latents, conditions.speaker, bands)

    def middle_contour(self, f0: Tensor) -> Tensor:
        """``(B, T)`` cents: F0 in Hz as it would arrive at the middle resolution of pitch."""
        resolutions = self.sizes.pitch_resolutions
        return knot_contour(f0, FEATURE_HOP, resolutions[len(resolutions) // 2])

    def speaker_evidence(self, bands: Tensor, cents: Tensor, phones: Tensor) -> speaker.Evidence:
        """Each frame's cues to the speaker, from ``(B, 4L)`` spectra and pitch, and 2L phones."""
        return speaker.Evidence(
            traits=self.encoder.traits(bands, cents, phones),
            levels=speaker.frame_levels(bands),
            cents=cents[:, ::FRAMES_PER_LATENT],
            speech=speaker.speech_share(phones),
        )

    def syllable_labels(
        self, message: Message, features: Features, voices: Sequence[Voice]
    ) -> tuple[tuple[int, int], ...]:
        """The pitch and energy labels of one recording, if the model sends any."""
        if self.codebook is None:
            return ()
        features = speaker.at_usual_level(features, voices, self.generator.usual_level)
        timing = message.phones, message.durations, message.hop
        return self.codebook.label(*timing, features, self.sizes.phone_set)

    def latents(
        self,
        bands: Tensor,
        f0: Tensor,
        scores: AcousticScores,
        conditions: Conditions,
        state: StreamingState | None = None,
    ) -> Tensor:
        """``(B, L, detail_depth)`` for the input's ``(B, 4L, 40)`` bands and ``(B, 4L)`` Hz.

        ``conditions`` hold the phones, pitch and voice that are sent. The latents add the rest.
        """
        pause_probability = scores.log_posterior[:, :, PAUSE].detach().logsumexp(2).exp()
        voice_spectrum = self.generator.colour(conditions.voice)
        inputs = EncoderInput(bands, f0, scores.hidden, pause_probability, voice_spectrum)
        return self.encoder(inputs, conditions, state)

    def _find_voices(self, evidence: speaker.Evidence) -> tuple[Voice, ...]:
        has_one_speaker = self.encoder.options["personal"]
        return speaker.find_voices(evidence, has_one_speaker, self.encoder.voice_change_cost)

    @torch.no_grad()
    def _choose_tokens(
        self,
        sender: Sender,
        analyses: Sequence[Analysis],
        samples: int,
        bitrate: float | None,
        rate_level: int | Tensor | None,
    ) -> Tokens:
        """Quantise the analyses at a rate level, or at the levels that meet a bit rate."""
        checks.check_needs_no_text(self.generator)
        if rate_level is None:
            check_rate(bitrate, None)
            coder = self._stored.coder(self.generator, self.entropy)
            bitrate = bitrate or self._stored.parts["rates"].bitrate
            rate_control = RateControl(coder, self._stored.identity, sender.quantize, bitrate)
            allocations = [allocation for allocation, _ in sender.send(analyses, rate_control)]
            tokens = rate_control.tokens(allocations)
        else:
            levels = checks.rate_levels(rate_level, bitrate, len(analyses), self.sizes)
            allocations = list(map(Allocation.at_rate_level, on_cpu(analyses), levels))
            tokens = to_tokens(sender.match_loudness(allocations), sender.quantize)
        model = self.origin.fingerprint(self.generator, self.entropy) if self.origin else b""
        return replace(tokens.to(self.device), samples=samples, model=model)

    @property
    def _dtype(self) -> torch.dtype:
        return self.generator.usual_voice.dtype

    @property
    def _stored(self) -> Origin:
        if self.origin is None:
            raise VlbrError("these networks have no range coder yet, so they can count no bits")
        return self.origin
