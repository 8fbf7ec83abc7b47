"""The order of a file's payload, for writing and for reading alike."""

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.detail.codec import DetailCodec
from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.layers.pitch import code_accents, code_knots, code_syllables, code_voicing
from vlbr_torch.bitstream.layers.segments import code_durations, code_phones, code_states
from vlbr_torch.bitstream.layers.speaker import code_voices
from vlbr_torch.bitstream.layers.validation import HOPS, MAX_STATES
from vlbr_torch.bitstream.limits import PITCH_RESOLUTIONS
from vlbr_torch.bitstream.priors import Layout, Priors
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Accent, Knots, Message

LAYERS = ("phones", "timing", "syllables", "voicing", "pitch", "speaker", "detail")

#: The kinds of pitch that follow the resolutions of knots.
ACCENTS, NO_PITCH = len(PITCH_RESOLUTIONS), len(PITCH_RESOLUTIONS) + 1

#: Stands in for the message when reading.
BLANK = Message(1, 1, (0,), (1,), ())


def code_message(
    channel: Channel, priors: Priors, detail: DetailCodec, given: Message | None, most_samples: int
) -> Message:
    """Pass a message through a channel, or with none ``given`` read one from it."""
    sent = given or BLANK
    channel.begin("framing")
    layout = code_layout(channel, priors.layout, Layout.of(sent))
    hop, most_frames = layout.hop, frame_count(most_samples, layout.hop)

    channel.begin("phones")
    phones = code_phones(channel, given.phones if given else (), most_frames)
    channel.begin("timing")
    states: tuple[tuple[int, ...], ...] = ()
    if layout.states:
        states = code_states(channel, phones, layout.states, priors.codebook, sent.states)
        durations = tuple(map(sum, states))
    else:
        durations = code_durations(channel, phones, given.durations if given else ())
    channel.begin("framing")
    samples = sum(durations) * hop - channel.uniform(hop, -sent.samples % hop)
    if samples > most_samples or min(durations) < 1:
        raise VlbrError("its durations are impossible for its size")
    timeline = Timeline(phones, durations, hop, samples)

    channel.begin("syllables")
    syllables = code_syllables(channel, timeline, sent.syllables) if layout.syllables else ()
    channel.begin("voicing")
    voicing = code_voicing(channel, timeline, sent.voicing) if layout.voicing else ()
    channel.begin("pitch")
    kind = channel.symbol("pitch_kind", (), pitch_kind(sent.pitch))
    cents = [priors.label_cents[label] for label, _ in syllables]
    pitch = code_pitch(channel, timeline, kind, cents, sent.pitch)
    channel.begin("speaker")
    voices = code_voices(channel, timeline.rows, sent.voices) if layout.voices else ()
    rows = detail.code_file(channel, timeline, sent.detail)
    return Message(samples, hop, phones, durations, pitch, states, syllables, voicing, voices, rows)


def pitch_kind(pitch: Knots | tuple[Accent, ...]) -> int:
    """The resolution of knots, or ``ACCENTS``, or ``NO_PITCH``."""
    return pitch.resolution if isinstance(pitch, Knots) else ACCENTS if pitch else NO_PITCH


def code_layout(channel: Channel, usual: Layout, given: Layout) -> Layout:
    """A flag for the usual layout, or else its fields."""
    if not channel.symbol("layout", (), int(given != usual)):
        return usual
    hop, states = usual[:2]
    if channel.uniform(2, int(given[:2] != usual[:2])):
        hop = HOPS.start + channel.uniform(len(HOPS), given.hop - HOPS.start)
        states = channel.uniform(MAX_STATES + 1, given.states)
    return Layout(hop, states, *(channel.uniform(2, flag) for flag in given[2:]))


def code_pitch(
    channel: Channel,
    timeline: Timeline,
    kind: int,
    cents: list[int],
    given: Knots | tuple[Accent, ...],
    table: str = "knot",
) -> Knots | tuple[Accent, ...]:
    """The pitch layer of the given `pitch_kind`."""
    if kind == NO_PITCH:
        return ()
    if kind == ACCENTS:
        return code_accents(channel, timeline, () if isinstance(given, Knots) else given)
    values = given.values if isinstance(given, Knots) else ()
    return Knots(kind, code_knots(channel, timeline, kind, cents, values, table))
