"""A user's whole recogniser or synthesiser, as a model stores it."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from vlbr_torch.errors import VlbrError
from vlbr_torch.io import plugins
from vlbr_torch.io.storage import Part


class Custom:
    """Stands for a user's class among the kinds of part."""

    @staticmethod
    def to_part(settings: Mapping[str, Any], module: nn.Module) -> Part:
        """The class and arguments that `plugins.build` made ``module`` from, and its weights."""
        return Part({"kind": "custom", "module": dict(settings)}, module.state_dict())

    @staticmethod
    def from_part(part: Part) -> nn.Module:
        """The inverse of `to_part`, in evaluation mode."""
        return load_weights(plugins.build(part.options("custom")["module"]), part.tensors).eval()


def load_weights(module: nn.Module, state: Mapping[str, Tensor]) -> nn.Module:
    """Put ``state`` into ``module``, or say in one line why it does not fit."""
    try:
        module.load_state_dict(state)
    except RuntimeError as error:
        cause = str(error).splitlines()[1].strip()
        raise VlbrError(f"the weights do not fit {type(module).__name__}: {cause}") from error
    return module
