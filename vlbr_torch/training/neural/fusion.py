"""A fused recogniser on a training batch, of which some stretches are files and some are calls."""

import torch
from torch import Tensor

from vlbr_torch.audio import pitch
from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.interfaces import AcousticScores
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.ops.devices import upload

#: The calls of each step are cut into chunks of one of these numbers of latent frames, in turn.
_CHUNK_LENGTHS = (8, 4, 8)


def fused_scores(
    recognizer: FusedRecognizer, hidden: Tensor, waveform: Tensor, is_live: Tensor, step: int
) -> AcousticScores:
    """The scores after the pretrained encoder has corrected the ``(B, L, width)`` last layer.

    That encoder reads the ``(B, 640 L)`` waveform at once, or chunk by chunk where the ``(B,)``
    flag ``is_live`` is set. That flag is best kept on the host, which must count the calls.
    """
    latent_frames, chunk_length = hidden.shape[1], _CHUNK_LENGTHS[step % len(_CHUNK_LENGTHS)]
    order = upload(is_live.argsort(stable=True), hidden.device)
    files, calls = waveform[order].tensor_split([int((~is_live).sum())])
    features = []
    with torch.no_grad():
        if len(files):
            features.append(recognizer.pretrained_features(files, latent_frames))
        if len(calls):
            # A bidirectional backbone looks infinitely far ahead.
            look_ahead = int(min(recognizer.look_ahead, waveform.shape[1]))
            look_ahead += pitch.LOOK_AHEAD - FEATURE_HOP
            features.append(recognizer.call_features(calls, chunk_length, look_ahead))
    is_live = upload(is_live, hidden.device).to(hidden.dtype)
    hidden = recognizer.fuse(hidden, torch.cat(features)[order.argsort()], is_live)
    return AcousticScores(recognizer.log_posterior(hidden), hidden)
