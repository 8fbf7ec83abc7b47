"""The stored model that a `NeuralCodec` came from, and whether its networks still are that model.

A stream names its model by an identity, so that the receiver decodes it with the same generator and
the same entropy model. Once either has been trained, the old identity would be a lie.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from torch import nn

from vlbr_torch.bitstream.batches import pack_tokens, unpack_tokens
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.detail.entropy_model import FACTOR_BITS, VALUE_BITS, IntegerEntropyModel
from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part, StoredModel, check_finite, model_identity, save_model
from vlbr_torch.models.custom import Custom
from vlbr_torch.models.neural.entropy import EntropyModel
from vlbr_torch.models.neural.generator_base import GeneratorNetwork
from vlbr_torch.models.neural.network import StoredNetwork
from vlbr_torch.models.neural.quantizer import GainQuantizer
from vlbr_torch.parts import TRAINED, Parts
from vlbr_torch.tokens import Tokens

#: The parts of a model that are a `NeuralCodec`'s submodules, by the same names.
NETWORKS = ("recognizer", "encoder", "generator", "entropy", "custom_recognizer")

#: Follows the fingerprint in the tokens of networks that have been trained since they were loaded.
_TRAINED_MARK = b"+"


class Origin:
    """A stored model and its parts. The methods take the networks as they are now.

    Attributes:
        identity: The stored model's.
        ancestors: The fingerprints of the models that `save` made this one from. Their tokens are
            still taken, so that tokens can outlast some training.
    """

    def __init__(self, stored: StoredModel, parts: Parts) -> None:
        self.stored, self.parts, self.identity = stored, parts, stored.identity
        lineage = stored.parts.get("lineage", Part({}, {})).config.get("generators", [])
        self.ancestors = [bytes.fromhex(fingerprint) for fingerprint in lineage]

    def is_trained(self, generator: GeneratorNetwork, entropy: EntropyModel | None) -> bool:
        """Whether a weight that the receiver needs has changed."""
        if self.parts.differs("generator", generator):
            return True
        return entropy is not None and self.parts.differs("entropy", entropy)

    def fingerprint(self, generator: GeneratorNetwork, entropy: EntropyModel | None) -> bytes:
        """What tokens of these networks have as their ``model``."""
        return self.parts.fingerprint + _TRAINED_MARK * self.is_trained(generator, entropy)

    def is_related_to(self, model: bytes) -> bool:
        """Whether tokens with this ``model`` come from these networks, at any point of training."""
        known = [self.parts.fingerprint, *self.ancestors]
        return not model or any(model.startswith(fingerprint) for fingerprint in known)

    def coder(self, generator: GeneratorNetwork, entropy: EntropyModel | None) -> Coder:
        """The range coder that `save` would store."""
        coder: Coder = self.parts["coder"]
        if entropy is None or not self.is_trained(generator, entropy):
            return coder
        return coder.with_entropy_model(integer_entropy_model(entropy, generator))

    def pack(
        self, tokens: Tokens, generator: GeneratorNetwork, entropy: EntropyModel | None
    ) -> list[bytes]:
        """The streams of tokens, under the stored model's identity."""
        if self.is_trained(generator, entropy):
            raise VlbrError(f"{self.stored.name}: {TRAINED}")
        own = self.parts.fingerprint
        if tokens.model == own + _TRAINED_MARK and own not in self.ancestors:
            raise VlbrError(
                f"{self.stored.name}: the tokens belong to a trained copy of this model"
            )
        return pack_tokens(self.parts["coder"], tokens, self.identity)

    def unpack(self, streams: Sequence[bytes]) -> Tokens:
        """The tokens in the stored model's streams, on the CPU."""
        coder, sizes, model = self.parts["coder"], self.parts.sizes, self.parts.fingerprint
        return unpack_tokens(coder, streams, self.identity, sizes, model, list_name="streams")

    def save(self, folder: str | os.PathLike[str], networks: Mapping[str, nn.Module]) -> "Origin":
        """Write the model with these networks, and give what was written.

        A tensor that has not changed is stored as it was, and one that has is stored unrounded. So
        the folder holds exactly these networks.
        """
        parts = dict(self.stored.parts)
        for name, network in networks.items():
            if isinstance(network, StoredNetwork):
                parts[name] = network.to_part(rounded=False, origin=parts.get(name))
            elif name in parts:
                parts[name] = Custom.to_part(parts[name].config["module"], network)
            else:
                raise VlbrError("store a recogniser of your own with experiment=custom")

        generator, entropy = networks["generator"], networks.get("entropy")
        assert isinstance(generator, GeneratorNetwork) and isinstance(entropy, EntropyModel | None)
        if self.is_trained(generator, entropy):
            check_finite(parts)
            parts["coder"] = self.coder(generator, entropy).to_part()
            generators = [
                fingerprint.hex() for fingerprint in (*self.ancestors, self.parts.fingerprint)
            ]
            parts["lineage"] = Part({"kind": "lineage", "generators": generators}, {})
        else:  # the settings stay as they were spelt, since the identity covers them
            parts["generator"] = self.stored.parts["generator"]

        name = Path(folder).resolve().name
        identity = model_identity(parts, self.stored)
        save_model(folder, name, parts, base=self.stored)
        return Origin(StoredModel(name, identity, parts), Parts(parts))


def integer_entropy_model(
    entropy: EntropyModel, generator: GeneratorNetwork
) -> IntegerEntropyModel:
    """The copy that the range coder uses, for the steps of the generator's quantiser."""
    assert isinstance(generator.quantizer, GainQuantizer)
    factors, terms = entropy.folded(generator.quantizer.gains().detach())
    scaled = {name: values * (1 << FACTOR_BITS) for name, values in factors.items()}
    scaled |= {name: values * (1 << VALUE_BITS) for name, values in terms.items()}
    arrays = {name: values.detach().round().int().cpu().numpy() for name, values in scaled.items()}
    return IntegerEntropyModel(arrays)
