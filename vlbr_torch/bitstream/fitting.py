"""Training a coder: its priors, and then its tables from the symbols that messages make."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from vlbr_torch.bitstream.catalog import TableSpec
from vlbr_torch.bitstream.detail.embedded import EmbeddedDetail
from vlbr_torch.bitstream.detail.prediction import Predictor, weights_shape
from vlbr_torch.bitstream.entropy.channel import Tally
from vlbr_torch.bitstream.entropy.estimation import estimate
from vlbr_torch.bitstream.entropy.tables import Context, Table
from vlbr_torch.bitstream.layers.duration_codebook import fit_durations
from vlbr_torch.bitstream.layers.layout import Layout
from vlbr_torch.bitstream.layers.pitch import code_knots, knot_times, nearest_syllables
from vlbr_torch.bitstream.layers.segments import code_cut_phones
from vlbr_torch.bitstream.limits import PACKET_SAMPLES, PITCH_RESOLUTIONS
from vlbr_torch.bitstream.payload import LAYERS, code_message
from vlbr_torch.bitstream.priors import Priors
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.message import DETAIL_HOP, LABELS, MAX_SAMPLES, Knots, Message

#: At most about this many live packets are cut from the training messages.
_TRAINING_PACKETS = 30_000


def split_repeats(messages: Iterable[Message]) -> tuple[list[Message], list[Message]]:
    """Return the first message of each recording, and the others, which differ only in pitch."""
    seen = set()
    originals, repeats = [], []
    for message in messages:
        key = (message.samples, message.phones, message.durations, message.detail)
        if key in seen:
            repeats.append(replace(message, voices=(), detail=()))
        else:
            originals.append(message)
            seen.add(key)
    return originals, repeats


def fit_priors(messages: Sequence[Message], codewords: int) -> Priors:
    """Return the priors of these messages, with a duration codebook unless ``codewords`` is 0."""
    layouts, phone_set = Counter(map(Layout.of, messages)), messages[0].sizes.phone_set
    return Priors(
        layout=layouts.most_common(1)[0][0],
        label_cents=_label_cents(messages),
        codebook=fit_durations(messages, codewords) if codewords else (),
        vectors=int(any(voice.vector for message in messages for voice in message.voices)),
        predictor=Predictor(np.zeros(weights_shape(len(phone_set)), np.int16), len(phone_set)),
        phone_set=phone_set,
    )


def fit_tables(
    priors: Priors,
    originals: Sequence[Message],
    repeats: Sequence[Message],
    specs: Mapping[str, TableSpec],
    context_lengths: Mapping[str, int],
) -> dict[str, Table]:
    """Return a table for each spec. Those in ``context_lengths`` have their contexts cut short."""
    files, packets = Tally(), Tally()
    detail = EmbeddedDetail(priors.predictor, {})  # counting symbols needs no tables
    samples = sum(message.samples for message in (*originals, *repeats))
    stride = 1 + samples // (PACKET_SAMPLES * _TRAINING_PACKETS)
    for messages, muted_layers in ((originals, set()), (repeats, set(LAYERS) - {"pitch"})):
        files.muted = packets.muted = frozenset(muted_layers)
        for message in messages:
            code_message(files, priors, detail, message, MAX_SAMPLES)
            for chunk in cut_message(message, stride):
                _count_packet(packets, detail, chunk)
    tables = {}
    for name, spec in specs.items():
        counts: Counter[tuple[Context, int]] = Counter()
        tally = packets if name.startswith("packet_") else files
        for (context, symbol), count in tally.counts[name].items():
            counts[context[: context_lengths.get(name)], symbol] += count
        tables[name] = estimate(counts, spec.prior, spec.max_rows, spec.floor)
    return tables


def cut_message(message: Message, stride: int = 1) -> Iterator[Message]:
    """Yield the phones, knots and detail of every ``stride``-th whole packet in a message."""
    hop = message.hop
    if PACKET_SAMPLES % hop:
        return
    timeline = Timeline.of(message)
    # Taking the first packet from the length spreads the packets over the places in a sentence.
    first = (message.samples % stride) * PACKET_SAMPLES
    for start in range(first, message.samples - PACKET_SAMPLES + 1, stride * PACKET_SAMPLES):
        end = start + PACKET_SAMPLES
        positions = timeline.position(np.arange(start, end, hop)).tolist()
        runs = [(message.phones[position], len(list(run))) for position, run in groupby(positions)]
        phones, durations = zip(*runs, strict=True)
        pitch: Knots | tuple[()] = ()
        if isinstance(message.pitch, Knots):
            resolution, values = message.pitch
            spacing = PITCH_RESOLUTIONS[resolution].spacing
            pitch = Knots(resolution, values[start // spacing : end // spacing + 1])
        detail = message.detail[start // DETAIL_HOP : end // DETAIL_HOP]
        yield Message(
            PACKET_SAMPLES, hop, phones, durations, pitch, detail=detail, sizes=message.sizes
        )


def _count_packet(tally: Tally, detail: EmbeddedDetail, chunk: Message) -> None:
    """Count the symbols of the layers for which live packets have trained tables of their own."""
    timeline = Timeline.of(chunk)
    tally.begin("phones")
    code_cut_phones(tally, timeline.phone_set, chunk.frames, chunk.phones, chunk.durations)
    tally.begin("pitch")
    if isinstance(chunk.pitch, Knots):
        code_knots(tally, timeline, chunk.pitch.resolution, [], chunk.pitch.values, "packet_knot")
    tally.begin("detail")
    detail.code_packet(tally, timeline, chunk.detail)


def _label_cents(messages: Sequence[Message]) -> tuple[int, ...]:
    """Return, for each syllable pitch label, the median of the knots that lie nearest to it."""
    labels, cents = [], []
    for message in messages:
        if message.syllables and isinstance(message.pitch, Knots):
            resolution, values = message.pitch
            times = knot_times(message.samples, resolution)
            nearest = nearest_syllables(Timeline.of(message), times)
            labels += [message.syllables[index][0] for index in nearest]
            cents += [value * PITCH_RESOLUTIONS[resolution].step for value in values]
    if not labels:
        return (0,) * LABELS
    seen = sorted(set(labels))
    medians = [np.median(np.array(cents)[np.array(labels) == label]) for label in seen]
    return tuple(round(value) for value in np.interp(range(LABELS), seen, medians).tolist())
