"""Very short items fill a batch or a pool by their number, so memory stays bounded."""

import torch

from vlbr_torch.cli.jobs import pools
from vlbr_torch.coding.batching import batches


def test_many_short_items_are_held_a_bounded_number_at_a_time():
    count = 10_000
    for groups in (batches([1] * count, torch.device("cpu")), [*pools(range(count), lambda _: 1)]):
        assert [index for group in groups for index in group] == [*range(count)]
        assert 100 < max(map(len, groups)) <= 1024


def test_a_cpu_starts_another_batch_where_a_gpu_would_pad():
    lengths = [160_000, 16_000, 17_000, 161_000]
    assert batches(lengths, torch.device("cpu")) == [[1, 2], [0, 3]]
    assert batches(lengths, torch.device("cuda")) == [[1, 2, 0, 3]]
