"""Audio to listen to while a generator trains."""

from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import TensorBoardLogger
from torch import Tensor

from vlbr_torch.audio.files import write_wav
from vlbr_torch.audio.framing import SAMPLE_RATE


def write_samples(module: pl.LightningModule, folder: Path, real: Tensor, decoded: Tensor) -> None:
    """Write two ``(B, N)`` batches to ``folder``, and to any TensorBoard logger of the module."""
    step = module.global_step
    for index, pair in enumerate(zip(real.cpu(), decoded.cpu(), strict=True)):
        for name, waveform in zip(("original", f"step-{step}"), pair, strict=True):
            write_wav(folder / f"{index}-{name}.wav", waveform, force=True)
        for logger in module.loggers:
            if isinstance(logger, TensorBoardLogger):
                audio = torch.cat(pair).clamp(-1, 1)
                logger.experiment.add_audio(f"original, decoded/{index}", audio, step, SAMPLE_RATE)
