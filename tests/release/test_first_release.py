"""The first release's streams and models still open. The files beside this one never change.

``models`` holds two users' models in format 1, and ``streams.json`` a stream of each model with
every 160th sample of its decoding.
"""

import json
from pathlib import Path

import pytest
import torch

from vlbr_torch import Codec

HERE = Path(__file__).parent
STREAMS = json.loads((HERE / "streams.json").read_text())


@pytest.mark.parametrize("case", STREAMS)
def test_a_stream_decodes_to_the_same_samples(case):
    name, _, synthesizer = case.partition(" ")
    model = HERE / "models" / name if name in ("neural", "gmm") else name
    codec, data = Codec.load(model, synthesizer=synthesizer or None), STREAMS[case]["stream"]
    wanted = torch.tensor(STREAMS[case]["samples"])
    error = codec.decode(bytes.fromhex(data))[::160] - wanted
    assert error.norm() < 0.02 * wanted.norm()
    assert codec.pack(codec.unpack(bytes.fromhex(data))).hex() == data


@pytest.mark.parametrize("name", ["neural", "gmm"])
def test_a_user_s_model_still_hears_the_same_phones(name, speech):
    codec = Codec.load(HERE / "models" / name)
    before = codec.unpack(bytes.fromhex(STREAMS[name]["stream"]))
    assert codec.analyze(speech, 16000).phones == before.phones
