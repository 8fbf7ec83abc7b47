"""The limit on how much of a corpus a run may skip."""

from collections.abc import Sequence
from pathlib import Path

from vlbr_torch.errors import VlbrError

#: The share of a corpus's recordings that may be skipped.
MAX_SKIPPED_SHARE = 0.25
#: So many are accidents, however small the corpus.
_ALWAYS_ALLOWED = 2


def is_too_many(skipped: int, total: int) -> bool:
    """Whether a run may not skip so many of a corpus's recordings."""
    return skipped > max(_ALWAYS_ALLOWED, MAX_SKIPPED_SHARE * total)


def check_skipped(corpus: str | Path, causes: Sequence[str], total: int) -> None:
    """Stop a run that would learn from much less than it was given.

    Args:
        corpus: What the message calls the corpus.
        causes: For each skipped recording, its name and why it cannot be used.
        total: How many recordings there were, the skipped ones included.
    """
    if is_too_many(len(causes), total):
        raise VlbrError(
            f"{corpus}: {len(causes)} of {total} recordings cannot be used, and a run may skip "
            f"{MAX_SKIPPED_SHARE:.0%}; mend them, or leave them out with data.exclude. "
            f"The first is {causes[0]}"
        )
