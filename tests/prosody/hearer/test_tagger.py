import json

import pytest
import safetensors.torch
import torch
from torch.nn.utils.rnn import pad_sequence

from vlbr_torch.errors import VlbrError
from vlbr_torch.io.storage import Part, bundled
from vlbr_torch.prosody.hearer import english
from vlbr_torch.prosody.hearer.model import load_hearer
from vlbr_torch.prosody.hearer.ngram import NGram
from vlbr_torch.prosody.hearer.tagger import Tagger

RELEASED = {
    "format": 1,
    "identity": "72dda8030939f40a10ba745e7c14a4b429e5fb5ac268f6752aef6b6e9d5ee355",
    "checksum": "e13e964de5215dd4235a9509fdefb1acd23876d42d2f35396f258fab433648d4",
}


def test_the_released_folder_loads_and_gives_the_levels_of_its_manual(tmp_path):
    """That folder is the shipped one without the tagger, as its checksum proves."""
    shipped = bundled("checkpoints") / "hearer"
    config = json.loads((shipped / "config.json").read_text()) | RELEASED
    del config["parts"]["tagger.english"]
    (tmp_path / "config.json").write_text(json.dumps(config))
    tensors = safetensors.torch.load_file(shipped / "weights.safetensors")
    kept = {name: tensor for name, tensor in tensors.items() if name.startswith("hearer.")}
    kept["hearer.english/habits"] = kept.pop("hearer.english/priors")
    safetensors.torch.save_file(kept, tmp_path / "weights.safetensors")

    units = english.units("I have met Peterson once, in 1999.")
    assert load_hearer("english", tmp_path).levels(units) == [0, 0, 1, 1, 1, 0, 0, 1, 0, 1, 0]


def test_padding_changes_nothing():
    tagger = load_hearer("english").tagger
    short, long = (tagger.codes(english.units(text)) for text in ("A zorblatt", "It is so, I say."))
    together = tagger(pad_sequence([short, long], batch_first=True))
    assert torch.allclose(together[0, :2], tagger(short[None])[0], atol=1e-4)


def test_a_damaged_tagger_or_that_of_another_vocabulary_is_refused():
    hearer = load_hearer("english")
    part = hearer.tagger.to_part()
    with pytest.raises(VlbrError, match="another hearer"):
        Tagger.from_part(part, NGram.fit([["a", "cat"]]))
    for bias in (torch.zeros(2), torch.full((3,), torch.nan)):
        with pytest.raises(VlbrError, match="damaged"):
            Tagger.from_part(Part(part.config, part.tensors | {"output.bias": bias}), hearer.ngram)
