"""The sizes that a stream can hold. A model's own may be smaller."""

from vlbr_torch.message import Sizes

#: The samples that a frame can have, and the most states in a phone.
HOPS, MAX_STATES = range(16, 4096), 8
#: The fields of an accent lie below this.
ACCENT_VALUES = 64
#: Every stream has the pitch resolutions of the first generation.
PITCH_RESOLUTIONS = Sizes().pitch_resolutions
#: The most values in a voice's vector, and the largest magnitude of one.
VOICE_SIZE, VOICE_LIMIT = 24, 3
#: The most codes in a row of embedded detail, and the largest magnitude of one.
EMBEDDED_MAX_LEVEL, EMBEDDED_MAX_CODE = 16, 3
#: The most codes in a row of learned detail, and the largest magnitude of one.
LEARNED_MAX_LEVEL, LEARNED_MAX_CODE = 64, 127
#: A live packet of format 1 stands for this many samples, as do those that tables are trained on.
PACKET_SAMPLES = 5120
