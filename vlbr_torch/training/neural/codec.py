"""One training step of the whole codec, for distortion plus rate.

Each stretch of a batch is sent at a random quality q, so that one model serves every rate:

    loss = (λ(½) / λ(q)) ** 0.4 * (λ(q) * rate + Σ weight * distortion)

The rate is in bit/s, by the entropy model. λ comes from ``recipe.log_prices``. The distortions are
the config's ``losses`` that have started. The first factor keeps the high rates, whose errors are
small, from counting for little.
"""

from collections.abc import Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio.activity import detect_activity
from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.audio.files import write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import AcousticScores
from vlbr_torch.io import plugins
from vlbr_torch.io.outputs import own_folder
from vlbr_torch.message import DETAIL_HOP
from vlbr_torch.models.neural.conditions import LOST, Conditions, level_of, quantize_level
from vlbr_torch.models.neural.entropy import logistic_bits
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, PHONES_PER_LATENT
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.hybrid import STATES, without_pauses
from vlbr_torch.models.neural.quantizer import (
    GainQuantizer,
    interpolate_rates,
    is_sent,
    round_straight_through,
)
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.models.neural.speaker import pool_voice
from vlbr_torch.neural_codec.module import NeuralCodec
from vlbr_torch.ops.devices import constant
from vlbr_torch.prosody.pitch.knots import knot_contour
from vlbr_torch.training.data.batch import Batch
from vlbr_torch.training.neural.discriminator import AdversarialLoss
from vlbr_torch.training.neural.fusion import fused_scores, with_pretrained_features
from vlbr_torch.training.neural.losses import CodecLoss, Reconstruction, target_features
from vlbr_torch.training.neural.module import Schedule, TrainingModule, trainable_weights
from vlbr_torch.training.neural.perceptual import RecognizerLoss
from vlbr_torch.training.neural.phone_errors import with_errors
from vlbr_torch.training.neural.recipe import LossSettings, Recipe

#: The curves that are logged beside those of the config's losses.
OWN_CURVES = ("loss", "bitrate", "voice_bits", "discriminator")

_LATENT_FRAMES_A_SECOND = SAMPLE_RATE / DETAIL_HOP
_VOICE_SECONDS = 8  # that the bits of a voice are spread over
_ROUNDED_RATE_WEIGHT = 0.3  # of the term that fits the entropy model to the rounded codes
_DISCRIMINATOR_WEIGHT = 0.1  # low, so that its own loss does not cause clipping
_RECOGNIZER_LEARNING_RATE = 0.5  # as a factor


class Sent(NamedTuple):
    """What the sender makes of a batch.

    Attributes:
        scores: The recogniser's.
        conditions: The generator's input, if nothing is lost.
        unrounded_codes: ``(B, L, detail_depth)``.
        unrounded_voice: ``(B, voice_size)``, at the end of each stretch.
    """

    scores: AcousticScores
    conditions: Conditions
    unrounded_codes: Tensor
    unrounded_voice: Tensor


class CodecTraining(TrainingModule):
    """Trains a model's encoder, quantiser, generator and entropy model together.

    Its recogniser supplies the phones, errors and all. That learns too under a `RecognizerLoss`.
    A batch has the fields of `Examples` and of `Transmission`.

    Args:
        model: It is trained in place.
        losses: By the names of their curves. Their own weights stay frozen, but a discriminator's.
        recipe, schedule: How it is trained.
        folder, samples: At each validation, so many decoded stretches are written there.
    """

    def __init__(
        self,
        model: NeuralCodec,
        losses: Mapping[str, LossSettings],
        recipe: Recipe,
        schedule: Schedule,
        folder: Path,
        samples: int = 2,
    ) -> None:
        super().__init__(schedule)
        self.model, self.loss_settings, self.recipe = model, dict(losses), recipe
        self.folder, self.samples = folder, samples
        self.criteria = nn.ModuleList(plugins.build(loss.module) for loss in losses.values())
        for criterion in self.criteria:
            criterion.requires_grad_(isinstance(criterion, AdversarialLoss))

        recognizer = model.recognizer.requires_grad_(False)
        assert isinstance(recognizer, PhoneRecognizer)
        self.critic: PhoneRecognizer = recognizer
        if any(isinstance(criterion, RecognizerLoss) for criterion in self.criteria):
            if isinstance(recognizer, FusedRecognizer):
                recognizer.fusion_layers().requires_grad_(True)
            else:
                self.critic = deepcopy(recognizer)
                recognizer.trunk.requires_grad_(True)
                recognizer.head.requires_grad_(True)

    def prepare(self, batch: Batch) -> Batch:
        return with_pretrained_features(self.model.recognizer, batch, self.global_step)

    def phase(self) -> int:
        starts = [loss.start for loss in self.loss_settings.values()]
        return sum(map(self._has_passed, [self.recipe.dither_until, *starts]))

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The loss above, each distortion in it, and the bits of the codes and of a voice."""
        scores, conditions, unrounded_codes, unrounded_voice = self.send(batch)
        dithered_codes = unrounded_codes + batch["code_dither"] * (unrounded_codes != 0)
        rate, bitrate = self._code_rates(conditions, dithered_codes, batch["ages"])
        voice_bits = self._voice_bits(unrounded_voice + batch["voice_dither"])

        if self.training and not self._has_passed(self.recipe.dither_until):
            conditions = conditions._replace(detail=dithered_codes)
        conditions = conditions._replace(depth=conditions.depth.masked_fill(batch["is_lost"], LOST))
        prediction = self.model.generator(conditions)
        distortion, terms = self._distortion(
            Reconstruction(
                batch, scores, conditions, prediction, self.critic, self.recipe.perceptual_order
            )
        )

        lambda_ = self._lambda(batch["quality"])
        balance = (self._lambda(torch.full_like(lambda_, 0.5)) / lambda_) ** 0.4
        loss = balance * (lambda_ * (rate + voice_bits / _VOICE_SECONDS) + distortion)
        terms |= {"bitrate": bitrate, "voice_bits": voice_bits, "loss": loss}
        return {name: term.mean() for name, term in terms.items()}

    def send(self, batch: Batch) -> Sent:
        """The steps of `NeuralCodec.analyze`, on stretches of one length and with gradients."""
        bands, f0 = batch["input_bands"], batch["input_f0"]
        scores = self._acoustic_scores(batch)
        phones = self._phones(scores, batch).to(bands.dtype)

        # As in the sender, pitch counts only in voiced phones.
        is_voiced = phones @ constant(phones, torch.tensor, self.model.sizes.phone_set.voiced)
        spoken_f0 = f0 * is_voiced.repeat_interleave(FRAMES_PER_LATENT // PHONES_PER_LATENT, 1)
        resolutions = self.model.sizes.pitch_resolutions
        contours = torch.stack([knot_contour(spoken_f0, FEATURE_HOP, r) for r in resolutions], 1)
        cents = contours.take_along_dim(batch["pitch_resolution"][:, None, None], 1)[:, 0]

        # Each latent frame has a voice of its own, since at the start of a call that changes.
        evidence = self.model.speaker_evidence(bands, contours[:, len(resolutions) // 2], phones)
        frame = torch.arange(evidence.speech.shape[1], device=self.device)
        pooled = evidence.speech[:, None] * (frame < batch["voice_frames"][..., None])
        level, voice = pool_voice(evidence.traits[:, None], evidence.levels[:, None], pooled)

        conditions = Conditions(
            phones=phones,
            labels=batch["labels"][:, 1::2],
            cents=cents,
            level=level_of(quantize_level(level + batch["level_error"][:, None])),
            voice=round_straight_through(voice) * batch["voice_arrived"],
            detail=torch.zeros_like(batch["code_dither"]),
            depth=batch["rate_levels"],
        )
        latents = self.model.latents(bands, f0, scores, conditions)
        codes = self.model.quantizer.unrounded(latents, batch["rate_levels"])
        conditions = conditions._replace(detail=round_straight_through(codes))
        return Sent(scores, conditions, codes, voice[:, -1])

    def _acoustic_scores(self, batch: Batch) -> AcousticScores:
        recognizer = self.model.recognizer
        log_posterior, layers = recognizer(batch["input_bands"])
        if not isinstance(recognizer, FusedRecognizer):
            return AcousticScores(log_posterior, layers[-1])
        return fused_scores(recognizer, layers[-1], batch)

    @torch.no_grad()
    def _phones(self, scores: AcousticScores, batch: Batch) -> Tensor:
        """``(B, 2L, phones)`` one-hot. As in the sender, no pause is sent where a voice sounds."""
        waveform = batch["input_waveform"]
        lengths = torch.full_like(batch["pitch_resolution"], waveform.shape[1])
        with torch.autocast(self.device.type, enabled=False):
            voiced = detect_activity(waveform, lengths).voiced
        # A buzzer is periodic too. Sent as phones, it would teach the generator to mute those.
        allowed = without_pauses(scores.log_posterior, voiced & batch["has_speech"][:, None])
        states, aligned = self.model.recognizer.search(allowed), batch["states"][:, 1::2]
        states = torch.where(batch["has_true_phones"][:, None] & (aligned >= 0), aligned, states)
        phones = states // STATES
        if self.recipe.wrong_phones or self.recipe.missing_phones:
            errors = batch["is_phone_wrong"], batch["is_phone_missing"]
            phones = with_errors(phones, scores.log_posterior.exp().sum(3), *errors)
        return functional.one_hot(phones, allowed.shape[2])

    def _code_rates(
        self, conditions: Conditions, dithered_codes: Tensor, ages: Tensor
    ) -> tuple[Tensor, Tensor]:
        """``(B,)`` bit/s: the rate that is minimised, and what the rounded codes really take."""
        assert self.model.entropy and isinstance(self.model.quantizer, GainQuantizer)
        codes, rate_levels = conditions.detail, conditions.depth
        gains = self.model.quantizer.gains_at(rate_levels)
        distribution = self.model.entropy(codes, gains, conditions.phones, rate_levels, ages)
        dithered_bits = distribution.dithered_bits(dithered_codes) * (dithered_codes != 0)
        rounded_bits = distribution.with_first_fixed().bits(codes.detach())
        rounded_bits = rounded_bits * is_sent(rate_levels, codes.shape[2])
        dithered_rate = _LATENT_FRAMES_A_SECOND * dithered_bits.sum(2).mean(1)
        rounded_rate = _LATENT_FRAMES_A_SECOND * rounded_bits.sum(2).mean(1)
        return dithered_rate + _ROUNDED_RATE_WEIGHT * rounded_rate, rounded_rate

    def _voice_bits(self, dithered_voice: Tensor) -> Tensor:
        assert self.model.entropy
        return logistic_bits(dithered_voice, 0, self.model.entropy.voice_scale).sum(1)

    def _distortion(self, step: Reconstruction) -> tuple[Tensor, dict[str, Tensor]]:
        """``(B,)``: the weighted sum of the losses that have started, and each by its name.

        Validation scores them all, so that its curves mean the same throughout.
        """
        total, terms = torch.zeros_like(step.level[:, 0]), {}
        for (name, loss), criterion in zip(self.loss_settings.items(), self.criteria, strict=True):
            if self.training and not self._has_passed(loss.start):
                continue
            is_built_in = isinstance(criterion, CodecLoss)
            term = criterion(step) if is_built_in else criterion(step.decoded, step.target)
            if not (isinstance(term, Tensor) and term.shape == total.shape):
                shape = tuple(term.shape) if isinstance(term, Tensor) else type(term).__name__
                raise VlbrError(
                    f"losses.{name} must give one value for each stretch, "
                    f"a tensor of the shape {tuple(total.shape)}, not {shape}"
                )
            total, terms[name] = total + loss.weight * term, term
            if isinstance(criterion, AdversarialLoss):
                terms["discriminator"] = criterion.discriminator_loss(step)
                total = total + _DISCRIMINATOR_WEIGHT * terms["discriminator"]
        return total, terms

    def _lambda(self, quality: Tensor) -> Tensor:
        return interpolate_rates(self.recipe.log_prices, quality).exp()

    def _has_passed(self, share: float) -> bool:
        """Whether this share of the steps is done."""
        return self.global_step >= int(share * self.schedule.steps)

    # Lightning's hooks.

    def on_train_start(self) -> None:
        """Dropout and batch statistics stay still in the losses and in a frozen recogniser."""
        self.critic.eval()
        self.criteria.eval()

    def parameter_groups(self) -> list[dict[str, Any]]:
        of_recognizer = trainable_weights(self.model.recognizer)
        slow = set(of_recognizer)
        others = [weight for weight in trainable_weights(self) if weight not in slow]
        slow_rate = _RECOGNIZER_LEARNING_RATE * self.schedule.learning_rate
        if not of_recognizer:
            return [{"params": others}]
        return [{"params": others}, {"params": of_recognizer, "lr": slow_rate}]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        """DDP wants a gradient for every weight in every step, so those that wait get zeros."""
        waiting = self._waiting_weights() if self.trainer.world_size > 1 else []
        zeros = [0 * weight.sum() for weight in waiting]
        return sum(zeros, super().training_step(batch, index))

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for weight in self._waiting_weights():
            weight.grad = None

    def _waiting_weights(self) -> list[nn.Parameter]:
        """Those of the discriminator and of the recogniser, until their losses start."""
        waiting = []
        for loss, criterion in zip(self.loss_settings.values(), self.criteria, strict=True):
            if not self._has_passed(loss.start):
                is_recognizer = isinstance(criterion, RecognizerLoss)
                waiting += trainable_weights(self.model.recognizer if is_recognizer else criterion)
        return waiting

    def validation_step(self, batch: Batch, index: int) -> None:
        super().validation_step(batch, index)
        if index == 0 and self.samples and self.trainer.is_global_zero:
            with torch.autocast(self.device.type, enabled=False):
                first = {key: values[: self.samples] for key, values in batch.items()}
                self._write_samples(self.prepare(first))

    def _write_samples(self, batch: Batch) -> None:
        """The target through the vocoder and the decoded speech, as files and for TensorBoard."""
        originals = vocode(target_features(batch)).cpu()
        decoded = vocode(self.model.generator.trajectories(self.send(batch).conditions)).cpu()
        folder, step = own_folder(self.folder), self.global_step
        boards = [logger for logger in self.loggers if isinstance(logger, TensorBoardLogger)]
        for index, original in enumerate(originals):
            write_wav(folder / f"{index}-original.wav", original, force=True)
            write_wav(folder / f"{index}-step-{step}.wav", decoded[index], force=True)
            both = torch.cat([original, decoded[index]]).clamp(-1, 1)
            for board in boards:
                board.experiment.add_audio(f"original, decoded/{index}", both, step, SAMPLE_RATE)
