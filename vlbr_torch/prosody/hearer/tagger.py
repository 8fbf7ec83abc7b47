"""A small convolutional network from a sentence's words to their stress levels."""

import zlib
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.prosody.hearer.ngram import BOUNDARY, NGram

LEVELS = 3

_EMBEDDING, _WIDTH, _DILATIONS = 32, 64, (1, 2, 4)
#: Endings and lengths are hashed to this many embeddings. They stand in for unknown words.
_BUCKETS = 2048
_LONGEST = 12  # letters
_DROPOUT = 0.2
#: The cost of giving one level for another. Two levels off is what Hu et al. call a serious error.
_COSTS = ((0.0, 1.0, 1.25), (1.0, 0.0, 1.0), (1.25, 1.0, 0.0))


class Tagger(nn.Module):
    """Sees eight units to either side, over the vocabulary of a hearer's ``ngram``."""

    def __init__(self, ngram: NGram) -> None:
        super().__init__()
        self.ngram = ngram
        self.embedding = nn.Embedding(len(ngram.units) + _BUCKETS, _EMBEDDING)
        nn.init.normal_(self.embedding.weight, std=0.05)
        self.first = nn.Conv1d(_EMBEDDING, _WIDTH, 3, padding=1)
        self.blocks = nn.ModuleList(
            nn.Conv1d(_WIDTH, _WIDTH, 3, padding=step, dilation=step) for step in _DILATIONS
        )
        self.output = nn.Linear(_WIDTH, LEVELS)

    def codes(self, sentence: Sequence[str]) -> Tensor:
        """``(T, 4)``: ids of each unit, of its last two and three letters, and of its length."""
        rows = []
        for unit, index in zip(sentence, self.ngram.ids(sentence), strict=True):
            keys = (f"2{unit[-2:]}", f"3{unit[-3:]}", f"l{min(len(unit), _LONGEST)}")
            buckets = (zlib.crc32(key.encode()) % _BUCKETS for key in keys)
            rows.append([index, *(len(self.ngram.units) + bucket for bucket in buckets)])
        return torch.tensor(rows)

    def forward(self, codes: Tensor) -> Tensor:
        """The last layer ``(B, T, width)`` for `codes` ``(B, T, 4)``, padded with ``BOUNDARY``."""
        inside = codes[:, None, :, 0] != BOUNDARY
        x = functional.dropout(self.embedding(codes).sum(2), _DROPOUT, self.training)
        x = self.first(x.mT * inside) * inside
        for block in self.blocks:
            x = x + block(x.relu()) * inside
        return x.relu().mT

    @torch.no_grad()
    def levels(self, sentence: Sequence[str]) -> list[int]:
        """For each unit, the level whose expected cost is least."""
        probabilities = self.output(self(self.codes(sentence)[None]))[0].softmax(1)
        return (probabilities @ probabilities.new_tensor(_COSTS)).argmin(1).tolist()

    def to_part(self) -> Part:
        """The stored form, without the vocabulary."""
        return Part({"kind": "tagger"}, {k: v.half() for k, v in self.state_dict().items()})

    @classmethod
    def from_part(cls, part: Part, ngram: NGram) -> "Tagger":
        """Undo `to_part`, given the language model that the tagger was trained with."""
        part.options("tagger")
        with torch.random.fork_rng(devices=[]):
            tagger = cls(ngram)
        shapes = {name: tensor.shape for name, tensor in tagger.state_dict().items()}
        if shapes != {k: v.shape for k, v in part.tensors.items() if v.isfinite().all()}:
            raise VlbrError("the stress tagger is damaged, or belongs to another hearer")
        tagger.load_state_dict(part.tensors)
        return tagger.eval()
