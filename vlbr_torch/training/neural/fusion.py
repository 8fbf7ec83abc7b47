"""A fused recogniser on a training batch, of which some stretches are files and some are calls."""

import torch
from torch import Tensor

from vlbr_torch.audio import pitch
from vlbr_torch.audio.bands import FEATURE_HOP
from vlbr_torch.interfaces import AcousticScores
from vlbr_torch.message import DETAIL_HOP
from vlbr_torch.models.neural.fused import FusedRecognizer
from vlbr_torch.ops.devices import upload
from vlbr_torch.training.data.batch import Batch

#: The calls of each step are cut into chunks of one of these numbers of latent frames, in turn.
_CHUNK_LENGTHS = (8, 4, 8)


@torch.no_grad()
def with_pretrained_features(recognizer: object, batch: Batch, step: int) -> Batch:
    """The batch with ``is_live`` on the device, and for a fused recogniser with ``pretrained``.

    Those are the ``(B, 2L, D)`` features of its frozen encoder, which reads the ``input_waveform``
    at once, or chunk by chunk where ``is_live`` is set. That flag must come on the host, which
    counts the calls.
    """
    waveform, is_live = batch["input_waveform"], batch["is_live"]
    batch = batch | {"is_live": upload(is_live, waveform.device)}
    if not isinstance(recognizer, FusedRecognizer):
        return batch
    order = upload(is_live.argsort(stable=True), waveform.device)
    files, calls = waveform[order].tensor_split([int((~is_live).sum())])
    features = []
    if len(files):
        features.append(recognizer.pretrained_features(files, waveform.shape[1] // DETAIL_HOP))
    if len(calls):
        # A bidirectional backbone looks infinitely far ahead.
        look_ahead = int(min(recognizer.look_ahead, waveform.shape[1]))
        look_ahead += pitch.LOOK_AHEAD - FEATURE_HOP
        chunk_length = _CHUNK_LENGTHS[step % len(_CHUNK_LENGTHS)]
        features.append(recognizer.call_features(calls, chunk_length, look_ahead))
    return batch | {"pretrained": torch.cat(features)[order.argsort()]}


def fused_scores(recognizer: FusedRecognizer, hidden: Tensor, batch: Batch) -> AcousticScores:
    """The scores after the pretrained features have corrected the ``(B, L, width)`` last layer."""
    hidden = recognizer.fuse(hidden, batch["pretrained"], batch["is_live"].to(hidden.dtype))
    return AcousticScores(recognizer.log_posterior(hidden), hidden)
