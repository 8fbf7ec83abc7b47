"""The last stage of a neural codec: it rounds the weights, and fits the range coder's tables."""

import random
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch.nn import functional

from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.detail import entropy_model
from vlbr_torch.coding.rate import Rates
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part
from vlbr_torch.models.neural.entropy import logistic_bits
from vlbr_torch.neural_codec.origin import integer_entropy_model
from vlbr_torch.parts import Parts
from vlbr_torch.training.coder import sent_messages
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.run import Run, include


@Traits(trainer=False)
def fit_coder(
    run: Run,
    bitrate: int,
    live_bitrate: int,
    hours: float,
    live_depth: int,
    hsmm_from: str | None = None,
) -> None:
    """Round the networks' large matrices to 8 bits, and add the parts ``coder`` and ``rates``.

    Args:
        run: Must have the networks that the stage ``synthesizer`` trains.
        bitrate, live_bitrate: The model's defaults; see `Rates`.
        hours: At most this much of the training speech is coded, taken at random.
        live_depth: The rate level of most live packets.
        hsmm_from: A model whose HSMM voice is copied, for ``--synthesizer hsmm``.
    """
    if "entropy" not in run.parts:
        raise VlbrError("coder=learned needs a neural synthesizer as an earlier stage")
    if hsmm_from:
        include(run, {"hsmm": f"{hsmm_from}:hsmm"})
    for name in ("recognizer", "encoder", "generator", "entropy"):
        origin = _already_rounded(run.parts[name])
        run.parts[name] = Parts(run.parts)[name].to_part(rounded=True, origin=origin)

    parts = Parts(run.parts)
    model = integer_entropy_model(parts["entropy"], parts["generator"])
    draw_rate_level = partial(random.Random(run.config["seed"]).randint, 1, model.max_level)
    messages = list(sent_messages(run, hours, draw_rate_level))
    coder = Coder.fit(replace(message, detail=()) for message in messages)
    coder = coder.with_learned_detail(model, logistic_prior(), messages, live_depth)
    run.parts |= {"coder": coder.to_part(), "rates": Rates(bitrate, live_bitrate).to_part()}


def logistic_prior() -> np.ndarray:
    """``(SCALES, OFFSETS, symbols)``: each symbol's probability under the entropy model."""
    steps = torch.arange(entropy_model.SCALES) + entropy_model.FIRST_SCALE + 0.5
    log_scale = steps / entropy_model.SCALES_A_NAT
    mean = (torch.arange(entropy_model.OFFSETS) + 0.5) / entropy_model.OFFSETS - 0.5
    codes = torch.arange(-entropy_model.REACH, entropy_model.REACH + 1.0)
    probabilities = 2 ** -logistic_bits(codes.double(), mean[:, None], log_scale[:, None, None])
    escape = (1 - probabilities.sum(2, keepdim=True)).clamp_min(1e-7)
    return functional.normalize(torch.cat([probabilities, escape], 2), 1, 2).numpy()


def _already_rounded(part: Part) -> Part:
    """Those of its matrices that have 8 bits, such as Moonshine's, each with its scales."""
    rounded = [key for key, tensor in part.tensors.items() if tensor.dtype == torch.int8]
    kept = {*rounded, *(f"{key}.scale" for key in rounded)}
    return Part(part.config, {key: part.tensors[key] for key in kept & part.tensors.keys()})
