"""Very short items fill a batch or a pool by their number, so memory stays bounded."""

import random
from itertools import pairwise

import torch

from vlbr_torch.cli.jobs import pools
from vlbr_torch.coding.batching import batches
from vlbr_torch.ops.batching import length_batches


def test_many_short_items_are_held_a_bounded_number_at_a_time():
    count = 10_000
    for groups in (batches([1] * count, torch.device("cpu")), [*pools(range(count), lambda _: 1)]):
        assert [index for group in groups for index in group] == [*range(count)]
        assert 100 < max(map(len, groups)) <= 1024


def test_every_batch_is_within_its_limits_and_could_not_take_the_next_sequence():
    def fits(group):
        padded = len(group) * max(lengths[index] for index in group)
        padding = padded - sum(lengths[index] for index in group)
        return padded * max(widths[index] for index in group) <= 600 and padding <= 25

    draw = random.Random(0)
    for count in range(40):
        lengths, widths = ([draw.randint(1, most) for _ in range(count)] for most in (90, 8))
        groups = length_batches(lengths, 600, widths, most_padding=25)
        assert sorted(index for group in groups for index in group) == [*range(count)]
        assert all(len(group) == 1 or fits(group) for group in groups)
        assert not any(fits([*group, later[0]]) for group, later in pairwise(groups))


def test_a_cpu_starts_another_batch_where_a_gpu_would_pad():
    lengths = [160_000, 16_000, 17_000, 161_000]
    assert batches(lengths, torch.device("cpu")) == [[1, 2], [0, 3]]
    assert batches(lengths, torch.device("cuda")) == [[1, 2, 0, 3]]
