"""The encoder of Moonshine tiny in PyTorch, so that gradients pass through it to the waveform."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.training.neural.gen2.moonshine import model_path

_WIDTH, _HEADS, _LAYERS = 288, 8, 6
_ROTATED = 32  # of a head's 36 values


class MoonshineLayers(nn.Module):
    """A listener for `vlbr_torch.training.neural.gen2.critic.Critic`.

    Args:
        layers: Whose outputs it gives, from 1 to 6. Those after the last are not run.
        model: See `Moonshine`.
    """

    def __init__(self, layers: list[int], model: str | None = None) -> None:
        super().__init__()
        if not layers or not set(layers) <= set(range(1, 1 + _LAYERS)):
            raise VlbrError(f"Moonshine has the layers 1 to {_LAYERS}, not {list(layers)}")
        self.taken = sorted(layers)
        self.conv1 = nn.Linear(127, _WIDTH, bias=False)
        self.norm = nn.GroupNorm(1, _WIDTH)
        self.conv2 = nn.Conv1d(_WIDTH, 2 * _WIDTH, 7, 3)
        self.conv3 = nn.Conv1d(2 * _WIDTH, _WIDTH, 3, 2)
        self.layers = nn.ModuleList(_Layer() for _ in range(self.taken[-1]))
        stored = _weights(model_path(model))
        self.load_state_dict({name: stored[name] for name in self.state_dict()})

    def forward(self, waveform: Tensor) -> list[Tensor]:
        """``(B, N)`` samples at 16 kHz, with peaks near 0.5, give ``(B, N / 384, 288)`` each."""
        x = self.norm(self.conv1(waveform.unfold(1, 127, 64)).tanh().mT)
        x = functional.gelu(self.conv3(functional.gelu(self.conv2(x)))).mT.contiguous()
        rates = 10000 ** -(torch.arange(0, _ROTATED, 2, device=x.device) / _ROTATED)
        rates = functional.pad(rates, (0, (_WIDTH // _HEADS - _ROTATED) // 2))
        angles = torch.arange(x.shape[1], device=x.device)[:, None] * rates
        turn = torch.polar(torch.ones_like(angles), angles)[:, None]
        outputs = [x := layer(x, turn) for layer in self.layers]
        return [outputs[each - 1] for each in self.taken]


class _Layer(nn.Module):
    """A transformer layer with rotary positions, under the names that the stored model uses."""

    def __init__(self) -> None:
        super().__init__()
        self.input_layernorm = nn.LayerNorm(_WIDTH, bias=False)
        self.post_attention_layernorm = nn.LayerNorm(_WIDTH, bias=False)
        self.self_attn = nn.ModuleDict(
            {f"{each}_proj": nn.Linear(_WIDTH, _WIDTH, bias=False) for each in "qkvo"}
        )
        self.mlp = nn.ModuleDict(
            {"fc1": nn.Linear(_WIDTH, 4 * _WIDTH), "fc2": nn.Linear(4 * _WIDTH, _WIDTH)}
        )

    def forward(self, x: Tensor, turn: Tensor) -> Tensor:
        y = self.input_layernorm(x)
        q, k, v = (self.self_attn[f"{each}_proj"](y).unflatten(2, (_HEADS, -1)) for each in "qkv")
        q, k, v = (each.transpose(1, 2) for each in (_rotated(q, turn), _rotated(k, turn), v))
        # For a few seconds of speech this is faster than the fused attention.
        y = ((q @ k.mT * q.shape[3] ** -0.5).softmax(3) @ v).transpose(1, 2).flatten(2)
        x = x + self.self_attn["o_proj"](y)
        y = functional.gelu(self.mlp["fc1"](self.post_attention_layernorm(x)))
        return x + self.mlp["fc2"](y)


def _rotated(x: Tensor, turn: Tensor) -> Tensor:
    pairs = torch.view_as_complex(x.float().unflatten(3, (-1, 2)))
    return torch.view_as_real(pairs * turn).flatten(3).to(x.dtype)


def _weights(path: Path) -> dict[str, Tensor]:
    """The file's floats by their names in `MoonshineLayers`. It holds the matrices as bytes."""
    # The first import puts onnxruntime's own copy of the second on the path.
    from onnxruntime.tools.ort_format_model import ort_flatbuffers_py  # noqa: F401
    from ort_flatbuffers_py.fbs.InferenceSession import InferenceSession

    graph = InferenceSession.GetRootAs(path.read_bytes(), 0).Model().Graph()
    kinds, found = {1: np.float32, 2: np.uint8}, {}
    for each in map(graph.Initializers, range(graph.InitializersLength())):
        if each.DataType() in kinds and each.RawDataLength():
            values = each.RawDataAsNumpy().view(kinds[each.DataType()]).astype(np.float32)
            shape = [each.Dims(index) for index in range(each.DimsLength())]
            found[each.Name().decode()] = torch.from_numpy(values.reshape(shape))
    for node in map(graph.Nodes, range(graph.NodesLength())):
        *owner, operation = node.Name().decode().strip("/").split("/")
        inputs = [node.Inputs(index).decode() for index in range(node.InputsLength())]
        if operation == "MatMul_quant":
            stem = inputs[1].removesuffix("quantized")
            matrix = (found[inputs[1]] - found[f"{stem}zero_point"]) * found[f"{stem}scale"]
            found[".".join([*owner, "weight"])] = matrix.T
        elif operation == "Conv":
            found[f"{owner[0]}.weight"] = found[inputs[1]].squeeze(1)
        elif owner == ["groupnorm"] and operation in ("Mul", "Add"):
            found["norm.weight" if operation == "Mul" else "norm.bias"] = found[inputs[1]][:, 0]
    return found
