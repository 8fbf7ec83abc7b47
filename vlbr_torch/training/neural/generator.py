"""Training the generator and the encoder together, on recognised phones and through MLPG."""

from dataclasses import asdict
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.audio.bands import FEATURE_HOP, soft_floor, to_bands
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.models.first_generation.encoder import NeuralEncoder, near_speech
from vlbr_torch.models.first_generation.generator import NeuralGenerator
from vlbr_torch.models.first_generation.recognizer import HybridRecognizer
from vlbr_torch.models.neural.conditions import Conditions, level_of, quantize_level
from vlbr_torch.models.neural.encoder_base import EncoderInput
from vlbr_torch.models.neural.framing import FRAMES_PER_LATENT
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.models.neural.quantizer import round_straight_through
from vlbr_torch.models.neural.speaker import frame_levels, pool_voice, speech_share
from vlbr_torch.phonetics.phones import PHONES
from vlbr_torch.prosody.pitch.knots import to_cents
from vlbr_torch.training.data.module import Batch
from vlbr_torch.training.neural import losses
from vlbr_torch.training.neural.recipe import Recipe
from vlbr_torch.training.neural.steps import Schedule
from vlbr_torch.training.neural.synthesis import SynthesisTraining


class GeneratorTraining(SynthesisTraining):
    """One model for every rate: each stretch keeps a random number of its detail codes."""

    recognizer: HybridRecognizer

    def __init__(
        self,
        recognizer: HybridRecognizer,
        encoder: NeuralEncoder,
        generator: NeuralGenerator,
        recipe: Recipe,
        folder: Path,
        schedule: Schedule,
        samples: int = 2,
    ) -> None:
        super().__init__(recognizer, folder, schedule, samples)
        self.encoder, self.generator, self.recipe = encoder, generator, recipe
        self.rate = losses.CodeRate(generator.options["detail_depth"])
        encoder.trait_layers.requires_grad_(not encoder.options["personal"])

    def audio(self, batch: Batch) -> tuple[Tensor, Tensor]:
        given, _ = self._encode(batch, *self._listen(batch)[2:])
        return batch["waveform"], vocode(self.generator.trajectories(given))

    def losses(self, batch: Batch) -> dict[str, Tensor]:
        """The terms that the recipe weighs, their sum, and the bits of a detail code."""
        weights = asdict(self.recipe.weights)
        teacher, real_layers, phones, heard = self._listen(batch)
        given, codes = self._encode(batch, phones, heard)

        predicted = self.generator(given)
        mcep = ops.mlpg(predicted.mean, predicted.variance)
        bands, level = to_bands(mcep), given.level[:, :1, None]
        real = soft_floor(batch["clean"] - level, -7.0)
        coded = near_speech(given.phones)
        weight = 0.25 + 0.75 * coded[..., 0].repeat_interleave(FRAMES_PER_LATENT, 1)
        log_posterior, layers = self.recognizer(bands + level)
        voiced = (batch["f0"] > 0).float()
        noise_error = (predicted.aperiodicity - batch["aperiodicity"]).abs().mean(2)
        pitch_error = (predicted.cents - to_cents(batch["f0"])).abs().clamp_max(200) / 100
        voicing_error = functional.binary_cross_entropy_with_logits(predicted.voicing, voiced)
        wanted = losses.wanted_phones(teacher.logsumexp(3), batch["states"])
        terms = {
            "spectrum": (losses.spectral_error(bands, real) * weight).mean(),
            "features": losses.feature_loss(layers[::-3], real_layers[::-3]),
            "phones": -(wanted * log_posterior.logsumexp(3)).sum(2).mean(),
            "source": ((noise_error + 0.3 * pitch_error) * voiced).mean() + 0.5 * voicing_error,
        }
        terms["rate"], bits = self._rate(codes + batch["dither"], given.phones, coded)
        if weights["waveform"]:
            with torch.autocast(self.device.type, enabled=False):
                source = Features(mcep, batch["f0"], predicted.aperiodicity, FEATURE_HOP)
                waveform = vocode(source) * level[:, 0].exp()
                terms["waveform"] = losses.multi_resolution_loss(waveform, batch["waveform"])
        total = torch.stack([weights[name] * term for name, term in terms.items()]).sum()
        return terms | {"bits": bits, "loss": total}

    @torch.no_grad()
    def _listen(self, batch: Batch) -> tuple[Tensor, list[Tensor], Tensor, Tensor]:
        """The target's posteriors and layers, and the input's phones and last layer."""
        teacher, real_layers = self.recognizer(batch["clean"])
        posterior, heard = teacher.clone(), real_layers[-1].clone()
        if len(degraded := batch["degraded"].nonzero()[:, 0]):
            posterior[degraded], layers = self.recognizer(batch["input"][degraded])
            heard[degraded] = layers[-1]
        phones = functional.one_hot(self.recognizer.search(posterior) // STATES, len(PHONES))
        return teacher, real_layers, phones.to(teacher.dtype), heard

    def _encode(self, batch: Batch, phones: Tensor, heard: Tensor) -> tuple[Conditions, Tensor]:
        """What the receiver would have, and the codes before rounding."""
        bands, cents = batch["input"], batch["cents"]
        speech = speech_share(phones)
        traits = self.encoder.traits(bands, cents, phones)
        level, voice = pool_voice(traits, frame_levels(bands), speech)
        level = level_of(quantize_level(level + batch["level_error"]))
        voice = round_straight_through(voice) * batch["known"]
        if self.encoder.options["personal"]:
            voice = self.generator.usual_voice.expand_as(voice)
        depth = batch["depth"][:, None].expand_as(speech)
        given = Conditions(
            phones,
            batch["labels"],
            cents,
            level[:, None].expand_as(speech),
            voice[:, None].expand_as(traits),
            torch.zeros_like(batch["dither"]),
            depth,
        )
        codes = self.encoder(EncoderInput(bands, batch["heard_f0"], heard, speech, traits), given)
        return given._replace(
            detail=round_straight_through(self.generator.quantizer.unrounded(codes, depth))
        ), codes

    def _rate(self, codes: Tensor, phones: Tensor, coded: Tensor) -> tuple[Tensor, Tensor]:
        """A charge on each code in proportion to its bits above the allowance, and mean bits."""
        bits = (self.rate(codes, phones) * coded).mean((0, 1))
        share = self.trainer.strategy.reduce(coded.mean())
        spent = self.trainer.strategy.reduce(bits.detach().clone()) / share.clamp_min(0.05)
        fitting = (self.rate(codes.detach(), phones) * coded).mean()
        charge = ((spent - self.recipe.code_bits).clamp_min(0) * bits).sum()
        return charge + fitting - fitting.detach(), spent.mean()
