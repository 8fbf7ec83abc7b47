"""A recogniser's mistakes, made on purpose, so that the codes learn to overrule the phones."""

import torch
from torch import Tensor
from torch.nn import functional

from vlbr_torch.ops.modes import full_precision
from vlbr_torch.phonetics.phones import PAUSE


@full_precision
def with_errors(phones: Tensor, posterior: Tensor, is_wrong: Tensor, is_missing: Tensor) -> Tensor:
    """``(B, T)`` phones, of which some are mistaken or left out. Pauses stay.

    Args:
        phones: The one in each frame.
        posterior: ``(B, T, phones)`` the recogniser's probabilities.
        is_wrong: ``(B, T)`` whether the first, the second, … phone of a stretch gives way to the
            recogniser's best other guess.
        is_missing: Likewise, whether the phone or the pause before it runs on in its place.
    """
    number = functional.pad((phones.diff(dim=1) != 0).cumsum(1), (1, 0))
    is_speech = phones != PAUSE
    totals = (number[:, :, None] == number[:, None]).to(posterior.dtype) @ posterior
    candidate = torch.arange(posterior.shape[2], device=phones.device)
    is_excluded = (candidate == phones[..., None]) | (candidate == PAUSE)
    rivals = totals.masked_fill(is_excluded, -1).argmax(2)
    phones = torch.where(is_wrong.gather(1, number) & is_speech, rivals, phones)

    frame = torch.arange(phones.shape[1], device=phones.device)
    is_kept = ~(is_missing.gather(1, number) & is_speech)
    return phones.gather(1, (frame * is_kept).cummax(1).values)
