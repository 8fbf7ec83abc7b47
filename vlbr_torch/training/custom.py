"""The stage that puts a user's whole recogniser or synthesiser into a model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch

from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.interfaces import Recognizer, Synthesizer
from vlbr_torch.io import plugins
from vlbr_torch.models.custom import Custom, load_weights
from vlbr_torch.training.config.stage import Traits
from vlbr_torch.training.run import Run


@Traits(recordings=False, trainer=False)
def add_module(run: Run, module: Mapping[str, Any], weights: str | None = None) -> None:
    """A stage that adds the part ``custom`` or ``custom_recognizer``.

    Args:
        run: Has the rest of the model.
        module: The ``_target_`` and the arguments of a `Synthesizer` or a `Recognizer`.
        weights: A safetensors file of its ``state_dict``, if it was trained elsewhere.
    """
    network = plugins.build(module)
    if not isinstance(network, Recognizer | Synthesizer):
        raise VlbrError(f"{module[plugins.TARGET]}: is neither a Recognizer nor a Synthesizer")
    if weights:
        with naming(weights):
            try:
                load_weights(network, safetensors.torch.load(Path(weights).read_bytes()))
            except safetensors.SafetensorError as error:
                raise VlbrError("not a safetensors file") from error
    name = "custom" if isinstance(network, Synthesizer) else "custom_recognizer"
    run.parts[name] = Custom.to_part(module, network)
