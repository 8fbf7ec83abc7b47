"""The order of the layers in a file's payload, for writing and for reading alike."""

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.bitstream.detail.codec import DetailCodec
from vlbr_torch.bitstream.entropy.channel import Channel
from vlbr_torch.bitstream.layers.layout import Layout, code_layout
from vlbr_torch.bitstream.layers.pitch import code_pitch, code_syllables, code_voicing, pitch_kind
from vlbr_torch.bitstream.layers.segments import code_durations, code_phones, code_states
from vlbr_torch.bitstream.layers.speaker import code_voices
from vlbr_torch.bitstream.priors import Priors
from vlbr_torch.bitstream.timeline import Timeline
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Message

LAYERS = ("phones", "timing", "syllables", "voicing", "pitch", "speaker", "detail")

#: This stands in for the source when a message is read.
BLANK = Message(1, 1, (0,), (1,), ())


def code_message(
    channel: Channel, priors: Priors, detail: DetailCodec, message: Message | None, max_samples: int
) -> Message:
    """Pass a message through a channel, or with None read one of at most ``max_samples``."""
    source = message or BLANK
    layout, timeline, states = code_timeline(channel, priors, message, max_samples)
    channel.begin("syllables")
    syllables = code_syllables(channel, timeline, source.syllables) if layout.syllables else ()
    channel.begin("voicing")
    voicing = code_voicing(channel, timeline, source.voicing) if layout.voicing else ()
    channel.begin("pitch")
    kind = channel.symbol("pitch_kind", (), pitch_kind(source.pitch))
    syllable_cents = [priors.label_cents[pitch_label] for pitch_label, _ in syllables]
    pitch = code_pitch(channel, timeline, kind, syllable_cents, source.pitch, "knot")
    channel.begin("speaker")
    voices = code_voices(channel, timeline.rows, source.voices) if layout.voices else ()
    rows = detail.code_file(channel, timeline, source.detail)
    phones, durations = tuple(timeline.phones.tolist()), tuple(timeline.durations.tolist())
    layers = pitch, states, syllables, voicing, voices, rows
    return Message(timeline.samples, layout.hop, phones, durations, *layers, priors.sizes)


def code_timeline(
    channel: Channel, priors: Priors, message: Message | None, max_samples: int
) -> tuple[Layout, Timeline, tuple[tuple[int, ...], ...]]:
    """Pass the first layers, which tell the length. Any state durations are returned last."""
    source = message or BLANK
    channel.begin("framing")
    layout = code_layout(channel, priors.layout, Layout.of(source))
    hop, phone_set = layout.hop, priors.phone_set

    channel.begin("phones")
    max_phones = frame_count(max_samples, hop)
    phones = code_phones(channel, phone_set, message.phones if message else (), max_phones)
    channel.begin("timing")
    states: tuple[tuple[int, ...], ...] = ()
    if layout.states:
        states = code_states(
            channel, phone_set, phones, layout.states, priors.codebook, source.states
        )
        durations = tuple(map(sum, states))
    else:
        durations = code_durations(channel, phone_set, phones, message.durations if message else ())
    channel.begin("framing")
    unused_samples = channel.uniform(hop, -source.samples % hop)  # of the last frame
    samples = sum(durations) * hop - unused_samples
    if samples > max_samples or min(durations) < 1:
        raise VlbrError("its durations are impossible for its size")
    return layout, Timeline(phones, durations, hop, samples, phone_set), states
