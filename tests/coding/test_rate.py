import re
from unittest.mock import Mock

import pytest
import torch

from vlbr_torch import Codec, Message, VlbrError
from vlbr_torch.coding import rate
from vlbr_torch.coding.rate import byte_budget


@pytest.mark.parametrize("bitrate", [220, 400, 480])
def test_the_rate_is_met_and_used(codec, speech, bitrate):
    size = len(codec.encode(speech, 16000, bitrate=bitrate))
    assert 0.96 * bitrate <= 8 * size / 4 <= 1.01 * bitrate


def test_a_limit_is_firm_and_the_least_size_is_told(codec, speech):
    with pytest.raises(VlbrError, match="does not fit in 9 bytes") as refusal:
        codec.encode(speech, 16000, max_bytes=9)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    with pytest.raises(VlbrError):
        codec.encode(speech, 16000, max_bytes=least - 1)
    for limit in range(least, least + 200, 13):
        assert len(codec.encode(speech, 16000, max_bytes=limit)) <= limit


def test_fewer_bytes_keep_the_first_codes(codec, speech):
    low, high = (codec.analyze(speech, 16000, bitrate) for bitrate in (330, 600))
    depth = len(low.detail[0]) - 1
    assert depth > 0
    assert [row[:depth] for row in low.detail] == [row[:depth] for row in high.detail]


def test_a_long_pause_earns_no_bits():
    assert byte_budget(Message(16000 * 11, 320, (1, 0), (50, 500), ()), 400) == 100


@pytest.mark.parametrize(
    "options", [{"bitrate": 5}, {"bitrate": torch.nan}, {"bitrate": 200, "max_bytes": 50}]
)
def test_impossible_requests_are_refused(codec, speech, options):
    with pytest.raises(VlbrError, match="bit rate"):
        codec.encode(speech, 16000, **options)


def test_streams_fill_their_bytes_and_are_rarely_coded_twice(speech, monkeypatch):
    monkeypatch.setattr(rate, "pack_tokens", spy := Mock(wraps=rate.pack_tokens))
    streams = Codec.load("general-2").encode(list(speech[6000:].unfold(0, 16000, 4000))[:8], 16000)
    assert sum(len(call.args[1]) for call in spy.call_args_list) <= 9
    assert all(49 <= len(stream) <= 50 for stream in streams)
