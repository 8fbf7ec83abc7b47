"""Other codecs to compare with: Codec 2 through its programs, and Mimi through transformers."""

import math
import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.signal import resample_poly

from vlbr_torch.audio.framing import SAMPLE_RATE
from vlbr_torch.audio.resampling import resample
from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.commands import MIMI
from vlbr_torch.evaluation.degraded import from_pcm, run, sox
from vlbr_torch.evaluation.spool import Spool
from vlbr_torch.evaluation.system import System, Transmission
from vlbr_torch.io.extras import first_sentence, import_extra
from vlbr_torch.io.outputs import file_digest

_CODEC2_MODES = ("450", "700C", "1200", "1300", "1400", "1600", "2400", "3200")
_CODEC2_RATE, _CODEC2_FRAME_BYTES = 8000, 640  # 40 ms, the longest frame of any mode
_PEER = re.compile(rf"codec2-({'|'.join(_CODEC2_MODES)})|mimi-[1-9][0-9]{{0,2}}")


def is_peer(name: str) -> bool:
    """Whether `load_peers` knows this name."""
    return bool(_PEER.fullmatch(name))


def load_peers(names: Sequence[str], mimi: str | None = None) -> list[System]:
    """The systems ``codec2-MODE`` and ``mimi-N``. ``mimi`` is a folder or a name on the Hub."""
    for name in names:
        if not is_peer(name):
            raise VlbrError(
                f"no peer is named {name!r}; give mimi-N, or codec2-MODE with a mode among "
                f"{', '.join(_CODEC2_MODES)}"
            )
    peers = {name: _codec2(name) for name in names if name.startswith("codec2-")}
    if mimi_names := [name for name in names if name not in peers]:
        model, identity = _load_mimi(mimi or MIMI, mimi_names[0])
        peers |= {name: _mimi(name, model, identity) for name in mimi_names}
    elif mimi:
        raise VlbrError(f"--mimi {mimi}: no peer uses it; add one, as in --peers mimi-3")
    return [peers[name] for name in names]


def _codec2(name: str) -> System:
    mode = name.removeprefix("codec2-")
    encoder = shutil.which("c2enc")
    if not (encoder and shutil.which("c2dec") and shutil.which("sox")):
        raise VlbrError(f"{name} needs the programs c2enc, c2dec and sox: install codec2 and sox")

    def transmit(original: Spool, seed: str) -> Transmission:
        pcm = sox(original.read(), f"rate {_CODEC2_RATE}").ljust(_CODEC2_FRAME_BYTES, b"\0")
        stream = run(["c2enc", mode, "-", "-"], pcm)
        return stream, [from_pcm(run(["c2dec", mode, "-", "-"], stream), _CODEC2_RATE)]

    # Its files pad every frame to whole bytes, as a radio link does not, so the rate is nominal.
    rate, identity = int(mode.rstrip("C")), file_digest(Path(encoder))
    return System(name, transmit, f"Codec 2 {mode}", identity, rate, ".bin")


def _load_mimi(source: str, needed_by: str) -> tuple[Any, str]:
    """A ``MimiModel``, and the digest of its weights."""
    transformers = import_extra("transformers", "mimi", needed_by)
    try:
        weights = transformers.utils.cached_file(source, "model.safetensors")
        if transformers.AutoConfig.from_pretrained(source).model_type != "mimi":
            raise ValueError("it is a model of another kind")
        return transformers.MimiModel.from_pretrained(source).eval(), file_digest(Path(weights))
    except Exception as error:  # the hub, the config and the weights each have their own kinds
        raise VlbrError(f"{source}: cannot load Mimi: {first_sentence(error)}") from error


def _mimi(name: str, model: Any, identity: str) -> System:
    codebooks, config = int(name.removeprefix("mimi-")), model.config
    if codebooks > config.num_quantizers:
        raise VlbrError(f"{name}: Mimi has only {config.num_quantizers} codebooks")
    code_bits = math.ceil(math.log2(config.codebook_size))

    @torch.no_grad()
    def transmit(original: Spool, seed: str) -> Transmission:
        frames, blocks = [], []
        for chunk in original.chunks():
            samples = resample_poly(chunk.numpy(), config.sampling_rate, SAMPLE_RATE)
            audio = torch.from_numpy(samples).view(1, 1, -1)
            codes = model.encode(audio, num_quantizers=codebooks).audio_codes  # (1, codebooks, T)
            decoded = model.decode(codes).audio_values[0, 0]
            frames.append(codes[0].T.numpy())
            blocks.append(resample(decoded, config.sampling_rate)[: len(chunk)])
        bits = np.concatenate(frames)[..., None] >> np.arange(code_bits)[::-1] & 1
        return np.packbits(bits).tobytes(), blocks

    rate = config.frame_rate * codebooks * code_bits
    description = f"Mimi (weights {identity[:8]}) at {rate:g} bit/s"
    return System(name, transmit, description, identity, rate, ".bin")
