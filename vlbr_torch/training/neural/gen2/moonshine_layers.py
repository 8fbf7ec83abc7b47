"""Moonshine's encoder in PyTorch, with the weights of its ONNX file."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from vlbr_torch.errors import VlbrError
from vlbr_torch.models.neural.moonshine import MoonshineEncoder
from vlbr_torch.training.neural.gen2.moonshine import model_path

_LAYERS, _FIRST_HOP = 6, 64
_NAMES = {
    "norms.0": "input_layernorm",
    "norms.1": "post_attention_layernorm",
    "mix": "self_attn.o_proj",
    "expand": "mlp.fc1",
    "reduce": "mlp.fc2",
}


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
        self.transformer = pretrained(self.taken[-1], model)

    def forward(self, waveform: Tensor) -> list[Tensor]:
        """``(B, N)`` samples at 16 kHz give ``(B, N / 384, 288)`` each."""
        outputs = self.transformer(waveform)
        return [outputs[each - 1] for each in self.taken]


def pretrained(layers: int = _LAYERS, model: str | None = None) -> MoonshineEncoder:
    """The first ``layers`` of Moonshine tiny. For ``model``, see `Moonshine`."""
    if not 0 < layers <= _LAYERS:
        raise VlbrError(f"Moonshine has the layers 1 to {_LAYERS}, not {layers}")
    stored, transformer = _weights(model_path(model)), MoonshineEncoder(layers)
    state = _front(stored)
    for name in transformer.layers.state_dict():
        index, *inner, kind = name.split(".")
        own = _NAMES.get(".".join(inner))
        sources = [own] if own else [f"self_attn.{each}_proj" for each in "qkv"]
        state[f"layers.{name}"] = torch.cat([stored[f"layers.{index}.{x}.{kind}"] for x in sources])
    transformer.load_state_dict(state)
    return transformer


def _front(stored: dict[str, Tensor]) -> dict[str, Tensor]:
    """The convolutions. The group norm between the first two divides by the first's power."""
    first, second = stored["conv1.weight"], stored["conv2.weight"]
    scaled = stored["norm.weight"][:, None, None] * first[:, None]
    shift = second.sum(2) @ stored["norm.bias"]
    return {
        "weighting.weight": torch.linalg.qr(first / len(first) ** 0.5).R[:, None],
        "filters.weight": functional.conv_transpose1d(second, scaled, stride=_FIRST_HOP),
        "filters.bias": stored["conv2.bias"] + shift,
        "project.weight": stored["conv3.weight"].mT.flatten(1),
        "project.bias": stored["conv3.bias"],
    }


def _weights(path: Path) -> dict[str, Tensor]:
    """The file's floats by their names in Moonshine. It holds the matrices as bytes."""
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
