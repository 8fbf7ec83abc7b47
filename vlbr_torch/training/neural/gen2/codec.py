"""Training the encoder, the generator and the entropy model together, for distortion plus rate."""

from copy import deepcopy
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.audio.bands import BANDS, FEATURE_HOP, soft_floor, to_bands, to_mcep
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import DETAIL_HOP, Sizes
from vlbr_torch.models.neural.blocks import layer_norm
from vlbr_torch.models.neural.conditions import LOST, Conditions, level_of, quantize_level
from vlbr_torch.models.neural.encoder import TransformEncoder
from vlbr_torch.models.neural.encoder_base import EncoderInput
from vlbr_torch.models.neural.entropy import EntropyModel, logistic_bits
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT, PHONES_PER_LATENT
from vlbr_torch.models.neural.generator import TransformGenerator
from vlbr_torch.models.neural.generator_base import Prediction
from vlbr_torch.models.neural.hybrid import STATES, RecognizerOutput
from vlbr_torch.models.neural.quantizer import interpolate_rates, round_straight_through
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.models.neural.speaker import frame_levels, pool_voice, speech_share
from vlbr_torch.ops.devices import constant
from vlbr_torch.phonetics.phones import IS_VOICED, PAUSE, PHONES
from vlbr_torch.prosody.pitch.knots import knot_contour, to_cents
from vlbr_torch.training.data.module import Batch
from vlbr_torch.training.neural.gen2.critic import Critic
from vlbr_torch.training.neural.gen2.discriminator import Discriminator
from vlbr_torch.training.neural.gen2.recipe import Recipe
from vlbr_torch.training.neural.gen2.student import student_of
from vlbr_torch.training.neural.losses import spectral_error, wanted_phones
from vlbr_torch.training.neural.soap import Soap
from vlbr_torch.training.neural.steps import Schedule
from vlbr_torch.training.neural.synthesis import SynthesisTraining

_FLOOR = -7.0  # of the spectra, relative to the level
_IN_PAUSES = 0.4  # the weight of the spectra there
_VOICE_SECONDS = 8  # that a voice's bits are spread over
_AS_TEXT = 4.0  # the factor on the phones' loss where the generator is given the true ones
_DISCRIMINATOR = 0.1  # the weight of its own loss, low so that it does not cause clipping
_STUDENT = 0.5  # the factor on the recogniser's learning rate
_ROWS_A_SECOND = SAMPLE_RATE / DETAIL_HOP


class CodecTraining(SynthesisTraining):
    """One model for every rate: each stretch has a depth, and a bit has a price at each depth.

    The recogniser is a critic of the spectra. So can be a ``listener``, for which see `Critic`,
    and a `Discriminator`. If the recipe weighs ``recognizer``, the sender's recogniser learns too;
    see `vlbr_torch.training.neural.gen2.student`.
    """

    recognizer: PhoneRecognizer

    def __init__(
        self,
        recognizer: PhoneRecognizer,
        encoder: TransformEncoder,
        generator: TransformGenerator,
        entropy: EntropyModel,
        recipe: Recipe,
        folder: Path,
        schedule: Schedule,
        samples: int = 2,
        listener: nn.Module | None = None,
    ) -> None:
        super().__init__(deepcopy(recognizer), folder, schedule, samples)
        self.student = student_of(recognizer, bool(recipe.weights.recognizer))
        self.encoder, self.generator, self.entropy = encoder, generator, entropy
        self.recipe = recipe
        if bool(listener) != bool(recipe.weights.listener):
            raise VlbrError("module.listener and recipe.weights.listener are set both or neither")
        self.critic = Critic(listener) if listener else None
        self.discriminator = Discriminator() if recipe.weights.adversarial else None

    def optimizer(self) -> torch.optim.Optimizer:
        rate = self.schedule.learning_rate
        later = dict.fromkeys(each for each in self.student.parameters() if each.requires_grad)
        weights = (each for each in self.parameters() if each.requires_grad and each not in later)
        optimizer = Soap(
            weights, rate, self.schedule.weight_decay, "bf16" in self.trainer.precision
        )
        if later:
            optimizer.add_param_group({"params": list(later), "lr": _STUDENT * rate})
        return optimizer

    def audio(self, batch: Batch) -> tuple[Tensor, Tensor]:
        real = Features(to_mcep(batch["clean"]), batch["f0"], batch["aperiodicity"], FEATURE_HOP)
        return vocode(real), vocode(self.generator.trajectories(self._send(batch)[0]))

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The terms that the recipe weighs, their sum with the rate, and the detail's bit/s."""
        given, unrounded, voice_bits, heard = self._send(batch)
        noisy = unrounded + batch["dither"] * (unrounded != 0)
        rate, bits = self._rate(given, noisy, batch["age"])
        if self._in_first(self.recipe.dithered):
            given = given._replace(detail=noisy)
        given = given._replace(depth=given.depth + LOST * batch["lost"])
        terms = self._distortions(batch, given, heard)

        weights = asdict(self.recipe.weights) | {"discriminator": _DISCRIMINATOR}
        at = batch["quality"]
        price = interpolate_rates(self.recipe.log_prices, at).exp()
        total = price * (rate + voice_bits / _VOICE_SECONDS)
        total = total + torch.stack([weights[name] * term for name, term in terms.items()]).sum(0)
        # Errors are small at high rates, and would otherwise count for little.
        middle = interpolate_rates(self.recipe.log_prices, torch.full_like(at, 0.5)).exp()
        terms |= {
            "bitrate": bits,
            "voice_bits": voice_bits,
            "loss": total * (middle / price) ** 0.4,
        }
        return {name: term.mean() for name, term in terms.items()}

    def _in_first(self, share: float) -> bool:
        return self.training and self.global_step < share * self.schedule.steps

    def _send(self, batch: Batch) -> tuple[Conditions, Tensor, Tensor, RecognizerOutput]:
        """What arrives, the unrounded codes, the voice's ``(B,)`` bits, and what was heard."""
        bands, f0 = batch["heard"], batch["heard_f0"]
        heard = self.student(batch, self.global_step)
        with torch.no_grad():
            path, true = (
                self.recognizer.search(heard.log_posterior.detach()),
                batch["states"][:, 1::2],
            )
            path = torch.where(batch["as_text"][:, None] & (true >= 0), true, path) // STATES
            phones = functional.one_hot(path, len(PHONES)).to(bands.dtype)
            voiced = phones @ constant(phones, torch.tensor, tuple(IS_VOICED))
            spoken = f0 * voiced.repeat_interleave(FRAMES_PER_LATENT // PHONES_PER_LATENT, 1)
            lines = [knot_contour(spoken, FEATURE_HOP, each) for each in Sizes.pitch_resolutions]
            chosen = batch["resolution"][:, None, None]
            cents = torch.stack(lines, 1).take_along_dim(chosen, 1)[:, 0]

        row = torch.arange(phones.shape[1] // PHONES_PER_LATENT, device=self.device)
        speech = speech_share(phones)[:, None] * (row < batch["pooled"][..., None])
        traits = self.encoder.traits(bands, lines[1], phones)
        level, voice = pool_voice(traits[:, None], frame_levels(bands)[:, None], speech)
        level = level_of(quantize_level(level + batch["level_error"][:, None]))
        bits = logistic_bits(voice[:, -1] + batch["voice_dither"], 0, self.entropy.voice_scale)
        voice = round_straight_through(voice) * batch["known"]

        labels = torch.zeros_like(phones[..., :2], dtype=torch.long)
        given = Conditions(phones, labels, cents, level, voice, batch["dither"], batch["depth"])
        pause = heard.log_posterior[:, :, PAUSE].detach().logsumexp(2).exp()
        colour = self.generator.colour(given.voice)
        latents = self.encoder(EncoderInput(bands, f0, heard.layers[-1], pause, colour), given)
        codes = self.generator.quantizer.unrounded(latents, given.depth)
        return given._replace(detail=round_straight_through(codes)), codes, bits.sum(1), heard

    def _rate(self, given: Conditions, noisy: Tensor, age: Tensor) -> tuple[Tensor, Tensor]:
        """``(B,)`` bit/s: what is charged for, and what the integers really take."""
        gain = functional.embedding(given.depth, self.generator.quantizer.gains())
        model = self.entropy(given.detail, gain, given.phones, given.depth, age)
        sent = torch.arange(noisy.shape[2], device=self.device) < given.depth[..., None]
        charged = (model.dithered_bits(noisy) * (noisy != 0)).sum(2).mean(1)
        taken = (model.with_first_fixed().bits(given.detail.detach()) * sent).sum(2).mean(1)
        return _ROWS_A_SECOND * (charged + 0.3 * taken), _ROWS_A_SECOND * taken

    def _distortions(
        self, batch: Batch, given: Conditions, heard: RecognizerOutput
    ) -> dict[str, Tensor]:
        """Each ``(B,)``."""
        predicted = self.generator(given)
        level = given.level.repeat_interleave(FRAMES_PER_LATENT, 1)[..., None]
        made = soft_floor(to_bands(ops.mlpg(predicted.mean, predicted.variance)), _FLOOR)
        real = soft_floor(batch["clean"] - level, _FLOOR)
        arrived = (given.depth != LOST).repeat_interleave(FRAMES_PER_LATENT, 1)
        speech = 1 - given.phones[..., PAUSE].repeat_interleave(
            FRAMES_PER_LATENT // PHONES_PER_LATENT, 1
        )
        weight = _IN_PAUSES + (1 - _IN_PAUSES) * speech
        terms = {"spectrum": (spectral_error(made, real) * weight).mean(1)}
        terms |= _source_errors(predicted, batch["f0"], batch["aperiodicity"], weight * arrived)
        if self.discriminator:
            judged = (speech * arrived)[:, ::FRAMES_PER_LATENT]
            both = self.discriminator.losses(made, real, judged)
            terms["adversarial"], terms["discriminator"] = both
        clean = cache(partial(self.recognizer, real))
        if self.recipe.weights.recognizer:
            terms["recognizer"] = self.student.error(heard, clean, batch["states"])
        if self._in_first(self.recipe.uncriticised):
            return terms
        # The critics would ask for words where a packet is lost.
        made = torch.where(arrived[..., None], made, real)
        if self.critic:
            target = Features(to_mcep(real), batch["f0"], batch["aperiodicity"], FEATURE_HOP)
            terms["listener"] = self.critic(made, target)
        weights = self.recipe.weights
        if weights.features or weights.teacher or weights.phones:
            terms |= self._criticism(made, real, clean(), batch)
        return terms

    def _criticism(
        self, made: Tensor, real: Tensor, clean: RecognizerOutput, batch: Batch
    ) -> dict[str, Tensor]:
        if (order := self.recipe.criticised_order) < BANDS - 1:
            judged = torch.arange(BANDS, device=self.device) <= order
            made = real + to_bands(to_mcep(made - real) * judged)
        with torch.no_grad():
            heard, wanted = self._view(clean)
            posterior = wanted_phones(heard, batch["states"])
        log_posterior, found = self._view(self.recognizer(made))
        terms = {name: (found[name] - wanted[name]).square().mean((1, 2)) for name in found}
        divergence = functional.kl_div(log_posterior, posterior, reduction="none").sum(2).mean(1)
        return terms | {"phones": divergence * torch.where(batch["as_text"], _AS_TEXT, 1.0)}

    def _view(self, heard: RecognizerOutput) -> tuple[Tensor, dict[str, Tensor]]:
        """The critic's log posteriors of phones, and its features by the name of their term."""
        log_posterior, layers = heard
        found = {"features": torch.cat([layer_norm(each) for each in layers[::-3]], 2).float()}
        if self.recognizer.options["teacher_width"]:
            found["teacher"] = self.recognizer.predict_teacher(layers[-1]).float()
        return log_posterior.logsumexp(3), found


def _source_errors(
    predicted: Prediction, f0: Tensor, aperiodicity: Tensor, weight: Tensor
) -> dict[str, Tensor]:
    """Each ``(B,)``, for ``(B, T)`` Hz and weights. A wrong octave in the target counts little."""
    voiced = (f0 > 0).to(weight.dtype)
    voicing = functional.binary_cross_entropy_with_logits(
        predicted.voicing, voiced, reduction="none"
    )
    pitch = ((predicted.cents - to_cents(f0)) / 60).square().log1p()
    noise = functional.smooth_l1_loss(
        predicted.aperiodicity, aperiodicity, reduction="none", beta=0.3
    )
    errors = {"voicing": voicing, "pitch": pitch * voiced, "aperiodicity": noise.mean(2) * voiced}
    return {name: (error * weight).mean(1) for name, error in errors.items()}
