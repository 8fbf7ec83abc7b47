"""The losses that ask a recogniser whether the decoded speech still says the same.

The *critic* is the model's own recogniser of spectra, frozen.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch import ops
from vlbr_torch.audio.bands import FEATURE_HOP, to_mcep
from vlbr_torch.audio.features import ALPHA, Features
from vlbr_torch.audio.vocoder import vocode
from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.blocks import layer_norm
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.hybrid import STATES
from vlbr_torch.training.neural.losses import CodecLoss, Reconstruction, state_cross_entropy

_TRUE_PHONES_FACTOR = 4.0
_PEAK = 0.5
_QUIETEST_PEAK = 0.1  # relative to the level; a quieter stretch is not raised all the way


class PhoneLoss(CodecLoss):
    """The divergence of the critic's phone posteriors from the target's and the aligned phones.

    It counts four times where the generator was given the true phones, as it is for a text.
    """

    def forward(self, step: Reconstruction) -> Tensor:
        decoded = step.critic_of_decoded.log_posterior.logsumexp(3)
        target = step.critic_of_target.log_posterior.logsumexp(3)
        divergence = _divergence(decoded, target, step.batch["states"][:, 1::2] // STATES)
        return divergence * torch.where(step.batch["has_true_phones"], _TRUE_PHONES_FACTOR, 1.0)


class CriticFeatureLoss(CodecLoss):
    """The distance in every third of the critic's layers, counted from the last."""

    def forward(self, step: Reconstruction) -> Tensor:
        decoded, target = step.critic_of_decoded.layers, step.critic_of_target.layers
        return _layer_distance(decoded[::-3], target[::-3])


class DistillationLoss(CodecLoss):
    """The distance in the critic's prediction of its teacher's features.

    It is far cheaper than asking the teacher, but the generator learns to please it in ways that
    the teacher would not notice. It is 0 for a recogniser that had no teacher.
    """

    def forward(self, step: Reconstruction) -> Tensor:
        if not step.critic.options["teacher_width"]:
            return torch.zeros_like(step.level[:, 0])
        decoded = step.critic.predict_teacher(step.critic_of_decoded.layers[-1])
        target = step.critic.predict_teacher(step.critic_of_target.layers[-1])
        return (decoded.float() - target.float()).square().mean((1, 2))


class AsrFeatureLoss(CodecLoss):
    """The distance in the layers of a pretrained network, which reads the vocoded speech.

    Args:
        network: Turns ``(B, N)`` samples at 16 kHz, with peaks near 0.5, into a list of
            ``(B, frames, width)`` layers, and passes gradients.
        every: It reads one stretch in so many, since it is the dearest loss. Those stretches count
            for more and the others are 0, so that the batch's mean estimates the same distance.
    """

    def __init__(self, network: nn.Module, every: int = 1) -> None:
        super().__init__()
        if not isinstance(every, int) or every < 1:
            raise VlbrError(f"the listener's every must be a whole number from 1 on, not {every}")
        self.network, self.every = network, every

    def forward(self, step: Reconstruction) -> Tensor:
        read = slice(None, None, self.every)
        f0, aperiodicity = step.batch["target_f0"], step.batch["target_aperiodicity"]
        mcep = to_mcep(step.target_bands[read])
        target = Features(mcep, f0[read], aperiodicity[read], FEATURE_HOP)
        distances = self.distance(to_mcep(step.arrived_bands[read]), target)
        losses = distances.new_zeros(len(f0))
        losses[read] = distances * len(losses) / len(distances)
        return losses

    def distance(self, mcep: Tensor, target: Features) -> Tensor:
        """``(B,)``. Both spectra filter the target's excitation, so only they are judged."""
        with torch.no_grad():
            excitation = vocode(replace(target, mcep=torch.zeros_like(target.mcep)))
            original = ops.mlsa(excitation, target.mcep, alpha=ALPHA, hop=target.hop)
            gain = _PEAK / original.abs().amax(1, keepdim=True).clamp_min(_QUIETEST_PEAK)
            target_layers = self.network(gain * original)
        decoded = ops.mlsa(excitation, mcep, alpha=ALPHA, hop=target.hop)
        return _layer_distance(self.network(gain * decoded), target_layers)


class RecognizerLoss(CodecLoss):
    """Lets the sender's recogniser learn from the codec's gradients, and holds it to the phones.

    Of a fused recogniser only the fusion layers learn, and the aligned states alone hold them,
    since they surpass the critic. Any other is held to what the critic makes of the clean speech.
    """

    def forward(self, step: Reconstruction) -> Tensor:
        log_posterior, states = step.scores.log_posterior, step.batch["states"]
        if isinstance(step.critic, FusedRecognizer):
            return state_cross_entropy(log_posterior, states)
        target = step.critic_of_target
        divergence = _divergence(
            log_posterior.flatten(2), target.log_posterior.flatten(2), states[:, 1::2]
        )
        distance = (step.scores.hidden - target.layers[-1]).float().square().mean((1, 2))
        return divergence + 2 * distance


def _divergence(log_posterior: Tensor, log_target: Tensor, aligned: Tensor) -> Tensor:
    """``(B,)`` Kullback-Leibler divergence from an even mix of a target and the aligned classes.

    The first two are ``(B, T, classes)``. ``aligned`` is ``(B, T)``, and negative where unknown.
    """
    target, aligned = log_target.exp(), aligned[..., None]
    one_hot = aligned == torch.arange(target.shape[2], device=target.device)
    mixed = torch.where(aligned < 0, target, (target + one_hot) / 2)
    return functional.kl_div(log_posterior, mixed, reduction="none").sum(2).mean(1)


def _layer_distance(decoded: list[Tensor], target: list[Tensor]) -> Tensor:
    """``(B,)`` mean squared distance between normalised ``(B, frames, width)`` layers."""
    distances = [
        (layer_norm(first.float()) - layer_norm(second.float())).square().mean((1, 2))
        for first, second in zip(decoded, target, strict=True)
    ]
    return torch.stack(distances).mean(0)
