"""The networks' data module: batches that depend on the seed and the step alone."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.data.corpus import Corpus

Batch = dict[str, Tensor]
#: Draws one example from a dataset by torch's global generator, augmented if the flag is set.
Draw = Callable[[Any, bool], Batch]


def seed_for(*counts: int) -> int:
    """A seed of its own for every tuple of whole numbers."""
    return int(np.random.SeedSequence([count % 2**32 for count in counts]).generate_state(1)[0])


class SpeechDataModule(pl.LightningDataModule):
    """Example ``i`` has a seed of its own, and each rank's workers draw a share of every batch.

    So neither resuming nor the number of ranks or workers changes what is learned.

    Args:
        corpus: Says how many workers to start.
        training, validation: What ``draw`` draws from; false if empty, as the second may be.
        draw: Makes one example.
        batch_size: Examples in a batch, over all ranks.
        seed: The run's.
        validation_batches: The same examples are scored each time, without augmentation.
    """

    def __init__(
        self,
        corpus: Corpus,
        training: Any,
        validation: Any,
        draw: Draw,
        batch_size: int,
        seed: int,
        validation_batches: int = 4,
    ) -> None:
        super().__init__()
        if not training:
            raise VlbrError(f"{corpus.settings.root}: there are no usable recordings to train on")
        self.corpus, self.batch_size = corpus, batch_size
        self.training = _Examples(training, draw, seed, augmented=True)
        self.validation = _Examples(validation, draw, seed, augmented=False)
        self.validation_batches = validation_batches if validation else 0

    def train_dataloader(self) -> DataLoader:
        """The batches from the trainer's present step to its last."""
        trainer = self._trainer
        each = trainer.accumulate_grad_batches
        workers = self.corpus.loader_workers(trainer.strategy.root_device, trainer.num_devices)
        last = trainer.max_steps * each
        return self._loader(self.training, lambda: trainer.global_step * each, last, workers)

    def val_dataloader(self) -> DataLoader:
        """A few batches, which are quicker to draw than workers are to start."""
        return self._loader(self.validation, lambda: 0, self.validation_batches, 0)

    @property
    def _trainer(self) -> pl.Trainer:
        assert self.trainer is not None
        return self.trainer

    def _loader(
        self, examples: "_Examples", first: Callable[[], int], last: int, workers: int
    ) -> DataLoader:
        trainer = self._trainer
        if self.batch_size < 1 or self.batch_size % trainer.world_size:
            raise VlbrError(
                f"batch_size is {self.batch_size}, and must be a positive multiple "
                f"of the number of processes, {trainer.world_size}"
            )
        share = range(trainer.global_rank, self.batch_size, trainer.world_size)
        return DataLoader(
            examples,
            batch_sampler=_Batches(share, first, last),
            num_workers=workers,
            pin_memory=trainer.strategy.root_device.type == "cuda",
            generator=torch.Generator(),
        )


class _Examples(Dataset):
    def __init__(self, dataset: Any, draw: Draw, seed: int, augmented: bool) -> None:
        self.dataset, self.draw, self.seed, self.augmented = dataset, draw, seed, augmented

    @torch.no_grad()
    def __getitem__(self, index: int) -> Batch:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed_for(self.seed, self.augmented, index))
            return self.draw(self.dataset, self.augmented)


class _Batches:
    """One rank's ``share`` of the examples of each batch, from batch ``first()`` on."""

    def __init__(self, share: range, first: Callable[[], int], last: int) -> None:
        self.share, self.first, self.last = share, first, last

    def __len__(self) -> int:
        return self.last

    def __iter__(self) -> Iterator[list[int]]:
        for batch in range(self.first(), self.last):
            yield [batch * self.share.stop + place for place in self.share]
