"""The sender's recogniser within the codec's training: what it hears, and how it learns."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.audio import pitch
from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import DETAIL_HOP
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.models.neural.hybrid import RecognizerOutput
from vlbr_torch.models.neural.recognizer import PhoneRecognizer
from vlbr_torch.models.neural.streaming import StreamingState
from vlbr_torch.parts import Parts
from vlbr_torch.training.data.module import Batch
from vlbr_torch.training.run import Run

#: The transformer hears the calls of each step in pieces of one of these lengths, in turn.
_PIECE_ROWS = (8, 4, 8)


class Student(nn.Module):
    """Learns from a frozen copy of itself, which hears the clean speech."""

    def __init__(self, recognizer: PhoneRecognizer, learns: bool) -> None:
        super().__init__()
        self.recognizer = recognizer.requires_grad_(False)
        self.learners().requires_grad_(learns)

    def learners(self) -> nn.Module:
        """The layers that the codec's training may change."""
        return nn.ModuleList([self.recognizer.trunk, self.recognizer.head])

    def forward(self, batch: Batch, step: int) -> RecognizerOutput:
        """What it makes of the speech as that arrives."""
        return self.recognizer(batch["heard"])

    def error(
        self, heard: RecognizerOutput, clean: Callable[[], RecognizerOutput], states: Tensor
    ) -> Tensor:
        """``(B,)``: from the copy's last layer, and from an even mix of its posteriors with the
        ``(B, T)`` aligned states, where there are any.
        """
        log_posterior, layers = clean()
        posterior, true = log_posterior.flatten(2).exp(), states[:, 1::2, None]
        aligned = true == torch.arange(posterior.shape[2], device=states.device)
        wanted = torch.where(true < 0, posterior, (posterior + aligned) / 2)
        divergence = functional.kl_div(heard.log_posterior.flatten(2), wanted, reduction="none")
        distance = (heard.layers[-1] - layers[-1]).float().square().mean((1, 2))
        return divergence.sum(2).mean(1) + 2 * distance


class FusedStudent(Student):
    """Only its additions learn, and from the aligned states, since it surpasses the copy."""

    recognizer: FusedRecognizer

    def learners(self) -> nn.Module:
        return self.recognizer.fusion_layers()

    def forward(self, batch: Batch, step: int) -> RecognizerOutput:
        hidden = self.recognizer(batch["heard"]).layers[-1]
        rows, size = hidden.shape[1], _PIECE_ROWS[step % len(_PIECE_ROWS)]
        live, order = batch["live"].sort(stable=True)
        files, calls = batch["waveform"][order].tensor_split([int((~live).sum())])
        with torch.no_grad():
            found = [self.recognizer.pretrained_features(files, rows)] if len(files) else []
            found += [self._in_pieces(calls, rows, size)] if len(calls) else []
        unsorted = torch.cat(found)[order.argsort()]
        hidden = self.recognizer.fuse(hidden, unsorted, batch["live"].to(hidden), StreamingState())
        return RecognizerOutput(self.recognizer.log_posterior(hidden), [hidden])

    def error(
        self, heard: RecognizerOutput, clean: Callable[[], RecognizerOutput], states: Tensor
    ) -> Tensor:
        return state_error(heard.log_posterior, states)

    def _in_pieces(self, waveform: Tensor, rows: int, size: int) -> Tensor:
        ahead, past = (
            int(self.recognizer.look_ahead) + pitch.LOOK_AHEAD - FEATURE_HOP,
            StreamingState(),
        )
        pieces = []
        for done in range(0, rows, size):
            count, start = min(size, rows - done), done * DETAIL_HOP
            known = waveform[:, : start + count * DETAIL_HOP + ahead]
            pieces.append(self.recognizer.chunk_features(known, start, count, past))
        return torch.cat(pieces, 1)


def state_error(log_posterior: Tensor, states: Tensor) -> Tensor:
    """``(B,)`` cross-entropy with the ``(B, T)`` aligned states. Unknown ones count as 0."""
    states = states.unflatten(1, (-1, 2))  # both 10 ms frames of each output frame
    chosen = log_posterior.flatten(2).gather(2, states.clamp_min(0))
    return -(chosen * (states >= 0)).mean((1, 2))


def stored_recognizer(run: Run, needing: str) -> PhoneRecognizer:
    """The run's, which must be of the second generation for the stage that is ``needing`` it."""
    recognizer = Parts(run.parts)["recognizer"] if "recognizer" in run.parts else None
    if not isinstance(recognizer, PhoneRecognizer):
        raise VlbrError(f"{needing} needs recognizer=taught as an earlier stage")
    return recognizer


def student_of(recognizer: PhoneRecognizer, learns: bool) -> Student:
    """The kind that suits the recogniser."""
    if isinstance(recognizer, FusedRecognizer):
        return FusedStudent(recognizer, learns)
    return Student(recognizer, learns)
