"""Training a coder: its priors, and then its tables from the symbols that messages make."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from vlbr_torch.bitstream.catalog import Entry
from vlbr_torch.bitstream.detail.embedded import EmbeddedDetail
from vlbr_torch.bitstream.detail.regression import fit_predictor
from vlbr_torch.bitstream.entropy.channel import Tally
from vlbr_torch.bitstream.entropy.estimation import estimate
from vlbr_torch.bitstream.entropy.tables import Context, Table
from vlbr_torch.bitstream.layers.duration_codebook import fit_durations
from vlbr_torch.bitstream.layers.payload import LAYERS, code_message
from vlbr_torch.bitstream.layers.pitch import knot_times, nearest_syllables
from vlbr_torch.bitstream.limits import PITCH_RESOLUTIONS
from vlbr_torch.bitstream.live.format_1 import PACKET_SAMPLES, Packet, code_packet, cut_message
from vlbr_torch.bitstream.priors import Layout, Priors
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.message import LABELS, MAX_SAMPLES, Knots, Message

#: About this many live packets are cut from the training messages.
_PACKETS = 30_000


def split_repeats(messages: Iterable[Message]) -> tuple[list[Message], list[Message]]:
    """The first message of each recording, and the others, which differ only in pitch."""
    seen = set()
    firsts, repeats = [], []
    for message in messages:
        key = (message.samples, message.phones, message.durations, message.detail)
        if key in seen:
            repeats.append(replace(message, voices=(), detail=()))
        else:
            firsts.append(message)
            seen.add(key)
    return firsts, repeats


def fit_priors(messages: Sequence[Message], codewords: int) -> Priors:
    """The priors of these messages, with a duration codebook if ``codewords`` is not 0."""
    return Priors(
        Counter(map(Layout.of, messages)).most_common(1)[0][0],
        _label_cents(messages),
        fit_durations(messages, codewords) if codewords else (),
        int(any(voice.vector for message in messages for voice in message.voices)),
        fit_predictor(messages),
    )


def fit_tables(
    priors: Priors,
    firsts: Sequence[Message],
    repeats: Sequence[Message],
    entries: Mapping[str, Entry],
    widths: Mapping[str, int],
) -> dict[str, Table]:
    """A table for each entry. Those named in ``widths`` use only so much of their contexts."""
    files, live = Tally(), Tally()
    detail = EmbeddedDetail(priors.predictor, {})  # counting symbols needs no tables
    stride = 1 + sum(m.samples for m in (*firsts, *repeats)) // (PACKET_SAMPLES * _PACKETS)
    for messages, muted in ((firsts, set()), (repeats, set(LAYERS) - {"pitch"})):
        files.muted = live.muted = frozenset(muted)
        for message in messages:
            code_message(files, priors, detail, message, MAX_SAMPLES)
            for piece in cut_message(message, stride):
                code_packet(live, priors, Packet(0, piece, 0))
    tables = {}
    for name, entry in entries.items():
        counts: Counter[tuple[Context, int]] = Counter()
        tally = live if name.startswith("packet_") else files
        for (context, symbol), count in tally.counts[name].items():
            counts[context[: widths.get(name)], symbol] += count
        tables[name] = estimate(counts, entry.prior, entry.most_rows, entry.floor)
    return tables


def _label_cents(messages: Sequence[Message]) -> tuple[int, ...]:
    """For each syllable pitch label, the median of the knots that lie nearest to it."""
    labels, cents = [], []
    for message in messages:
        if message.syllables and isinstance(message.pitch, Knots):
            resolution, values = message.pitch
            nearest = nearest_syllables(
                Timeline.of(message), knot_times(message.samples, resolution)
            )
            labels += [message.syllables[index][0] for index in nearest]
            cents += [value * PITCH_RESOLUTIONS[resolution][1] for value in values]
    if not labels:
        return (0,) * LABELS
    seen = sorted(set(labels))
    medians = [np.median(np.array(cents)[np.array(labels) == label]) for label in seen]
    return tuple(round(value) for value in np.interp(range(LABELS), seen, medians).tolist())
