"""The package writes what docs/format.md says."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

from tests.bitstream.first_packets import write_packet
from tests.bitstream.reference import Parser
from vlbr_torch.bitstream.coder import Coder
from vlbr_torch.bitstream.detail.codec import rows_to_array
from vlbr_torch.bitstream.detail.embedded import EmbeddedDetail
from vlbr_torch.bitstream.detail.prediction import Predictor
from vlbr_torch.bitstream.entropy.channel import Meter, Tally
from vlbr_torch.bitstream.entropy.estimation import to_frequencies
from vlbr_torch.bitstream.entropy.tables import Table
from vlbr_torch.bitstream.live.format_1 import code_packet
from vlbr_torch.bitstream.live.packets import PacketCoder
from vlbr_torch.bitstream.payload import code_message
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.io.storage import load_model, save_model
from vlbr_torch.message import Message, Sizes
from vlbr_torch.phonetics.phones import MAX_PHONES, PhoneSet

LONG = Message(16 * 200_000 - 3, 16, (0,), (200_000,), ())


def plain(value):
    """The fields that are sent, as lists. A message's last two fields describe its model."""
    return json.loads(json.dumps(value, default=lambda message: [*vars(message).values()][:-2]))


@pytest.fixture(scope="module")
def samples(wild, wild_packet, wild_live, spoken):
    messages = [*map(wild, range(40)), spoken(200), spoken(201, states=True), LONG]
    return messages, [wild_packet(seed) for seed in range(40)], [*map(wild_live, range(40))]


def sensitive(coder, samples):
    """The coder with a random row for every context in use, so that any wrong context shows."""
    rng = np.random.default_rng(0)
    weights = rng.integers(-32767, 32767, coder.priors.predictor.weights.shape, np.int16)
    priors = replace(
        coder.priors,
        predictor=Predictor(weights, len(coder.phone_set)),
        label_cents=tuple(range(900, 2500, 200)),
    )
    tally, untrained = Tally(), Coder(priors, {}, EmbeddedDetail(priors.predictor, {}))
    for message in samples[0]:
        code_message(tally, priors, untrained.detail, message, message.samples)
    for packet in samples[1]:
        code_packet(tally, untrained, packet)
    for packet in samples[2]:
        PacketCoder(untrained, b"", Sizes()).code(tally, packet.number, packet)
    tables = {}
    for name, table in coder.tables.items():
        used = sorted({(), *(context for context, _ in tally.counts[name])})
        assert tally.counts[name], f"no sample uses the table {name}"
        contexts = np.array([(len(key), *key, *(0,) * (6 - len(key))) for key in used], np.int16)
        rows = rng.dirichlet(np.ones(table.frequencies.shape[1]), len(used))
        tables[name] = Table(contexts, to_frequencies(rows))
    return Coder(priors, tables, EmbeddedDetail(priors.predictor, tables))


@pytest.mark.parametrize("kind", ["fitted", "sensitive"])
def test_a_second_parser_reads_files_and_packets(kind, coder, varied_coder, samples, tmp_path):
    chosen = coder if kind == "fitted" else sensitive(varied_coder, samples)
    save_model(tmp_path / "model", "model", {"coder": chosen.to_part()})
    parser, identity = Parser(tmp_path / "model"), load_model(tmp_path / "model").identity
    for message in samples[0]:
        assert parser.file(chosen.pack(message, identity)) == plain(message)
    for packet in samples[1]:
        assert parser.packet(write_packet(chosen, packet, identity)) == plain(packet)
    for packet in samples[2]:
        assert parser.packet2(PacketCoder(chosen, identity, Sizes()).pack(packet)) == plain(packet)


@pytest.mark.parametrize("count", [3, MAX_PHONES])
def test_a_second_parser_reads_another_set_of_phones(count, samples, tmp_path):
    kinds = [["voiced", "nasal"], ["unvoiced"], ["long", "vowel"], ["voiced", "stop"]]
    phone_set = PhoneSet.of([f"ж{number}", *kinds[number % 4]] for number in range(count))
    sizes, rng = Sizes(phone_set=phone_set), random.Random(count)

    def translated(message):
        phones = tuple(phone and rng.randint(1, count) for phone in message.phones)
        labels = ((1, 2),) * sum(map(phone_set.is_vowel, phones)) if message.syllables else ()
        return replace(message, phones=phones, syllables=labels, sizes=sizes)

    messages = [translated(message) for message in samples[0][:20]]
    coder = Coder.from_part(Coder.fit(messages).to_part())
    save_model(tmp_path / "model", "model", {"coder": coder.to_part()})
    parser, identity = Parser(tmp_path / "model"), load_model(tmp_path / "model").identity
    for message in messages:
        message = replace(message, states=())
        assert coder.unpack(coder.pack(message, identity), identity) == message
        assert parser.file(coder.pack(message, identity)) == plain(message)
    for packet in samples[2][:20]:
        packet = packet._replace(message=translated(packet.message))
        assert parser.packet2(PacketCoder(coder, identity, sizes).pack(packet)) == plain(packet)


@pytest.mark.parametrize("kind", ["fitted", "sensitive"])
def test_embedded_rows_are_priced_as_they_are_written(kind, coder, varied_coder, samples):
    chosen = coder if kind == "fitted" else sensitive(varied_coder, samples)
    compared = 0
    for message in samples[0]:
        if not message.detail:
            continue
        timeline, (codes, levels) = Timeline.of(message), rows_to_array(message.detail, 16)
        assert not chosen.detail.row_bits(timeline, 0 * codes, 0 * levels).any()
        meter, tally = Meter(chosen.tables), Tally()
        for channel in meter, tally:
            chosen.detail.code_file(channel, timeline, message.detail)
        if tally.counts["cut"][(), 0]:
            written = sum(meter.bits["detail"][3:])  # after the flag, the rate level and the cut
            assert chosen.detail.row_bits(timeline, codes, levels).sum() == pytest.approx(written)
            compared += 1
    assert compared > 8
