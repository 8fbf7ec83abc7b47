"""What the generations share in training a synthesiser: a frozen recogniser, and audio to hear."""

from pathlib import Path

import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor, nn

from vlbr_torch.audio.files import write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.io.outputs import own_folder
from vlbr_torch.training.data.module import Batch
from vlbr_torch.training.neural.steps import Schedule, StepModule


class SynthesisTraining(StepModule):
    """The recogniser supplies the phones, errors and all, and is the critic of generated spectra.

    At each validation, the first ``samples`` stretches are written to ``folder`` and to any
    TensorBoard logger.
    """

    def __init__(
        self, recognizer: nn.Module, folder: Path, schedule: Schedule, samples: int
    ) -> None:
        super().__init__(schedule)
        self.recognizer = recognizer.requires_grad_(False)
        self.folder, self.samples = folder, samples

    def audio(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """``(B, N)`` samples of the target, and of the decoded speech."""
        raise NotImplementedError

    def on_train_start(self) -> None:
        """Keep dropout and batch statistics of the frozen recogniser still."""
        self.recognizer.eval()

    def validation_step(self, batch: Batch, index: int) -> None:
        """The losses, and for the first batch the sample audio."""
        super().validation_step(batch, index)
        if index == 0 and self.samples and self.trainer.is_global_zero:
            with torch.autocast(self.device.type, enabled=False):
                self._write(*self.audio({name: x[: self.samples] for name, x in batch.items()}))

    def _write(self, real: Tensor, decoded: Tensor) -> None:
        step, folder = self.global_step, own_folder(self.folder)
        for index, pair in enumerate(zip(real.cpu(), decoded.cpu(), strict=True)):
            for name, waveform in zip(("original", f"step-{step}"), pair, strict=True):
                write_wav(folder / f"{index}-{name}.wav", waveform, force=True)
            for logger in self.loggers:
                if isinstance(logger, TensorBoardLogger):
                    tag, audio = f"original, decoded/{index}", torch.cat(pair).clamp(-1, 1)
                    logger.experiment.add_audio(tag, audio, step, SAMPLE_RATE)
