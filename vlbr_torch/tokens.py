"""A batch of messages as padded tensors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from vlbr_torch.audio.framing import frame_count
from vlbr_torch.errors import VlbrError
from vlbr_torch.message import Accent, Knots, Message, Sizes, Voice
from vlbr_torch.ops.devices import move_together
from vlbr_torch.phonetics.syllables import syllabify
from vlbr_torch.prosody.pitch.contour import as_knots

#: Marks what a message does not have, in the fields in which 0 is a value.
ABSENT = -1
_PADDED_WITH_ABSENT = ("states", "syllables", "voicing", "accents", "voice_starts")
_CPU = torch.device("cpu")


@dataclass(frozen=True, eq=False)
class Tokens:
    """All that is sent of B recordings. `vlbr_torch.Message` explains the layers.

    Every tensor is int64, except ``has_accents``. ``codes``, ``knots``, ``voice_levels`` and
    ``voice_vectors`` may also be floats, which then get gradients. A *latent frame* lasts 40 ms.

    Attributes:
        lengths: ``(B,)`` samples at 16 kHz.
        hops: ``(B,)`` samples in the frame that durations count: 320 from a neural recogniser.
        phones: ``(B, P)`` indexes into ``sizes.phone_set``, one for each phone that was recognised.
        durations: ``(B, P)`` frames in each phone, and 0 after the last.
        states: ``(B, P, S)`` frames in each HMM state, or `ABSENT`.
        syllables: ``(B, P, 2)`` the two labels of each phone's syllable, or `ABSENT`.
        voicing: ``(B, R)`` frames in the unvoiced and voiced runs in turn, then `ABSENT`.
        pitch_resolutions: ``(B,)`` indexes into ``sizes.pitch_resolutions``.
        knots: ``(B, K)`` steps of pitch above 50 Hz, at that resolution.
        accents: ``(B, A, 5)`` the Tilt events, then `ABSENT`.
        has_accents: ``(B,)`` whether the stream holds the accents in place of the knots. The knots
            are then drawn from the accents, for the generator.
        voice_starts: ``(B, V)`` the latent frame at which each voice begins, then `ABSENT`.
        voice_levels: ``(B, V)`` in steps of 2 dB.
        voice_vectors: ``(B, V, voice_size)``.
        voice_sizes: ``(B, V)`` how many values of each vector are sent.
        codes: ``(B, L, detail_depth)`` signed scalars for L latent frames. They are no entries of a
            codebook, and their step depends on the rate level.
        rate_levels: ``(B, L)`` how many codes each latent frame sends. The others are 0.
        samples: The length that decoded speech is padded to.
        sizes, model: As in a `Message`.
    """

    lengths: Tensor
    hops: Tensor
    phones: Tensor
    durations: Tensor
    states: Tensor
    syllables: Tensor
    voicing: Tensor
    pitch_resolutions: Tensor
    knots: Tensor
    accents: Tensor
    has_accents: Tensor
    voice_starts: Tensor
    voice_levels: Tensor
    voice_vectors: Tensor
    voice_sizes: Tensor
    codes: Tensor
    rate_levels: Tensor
    samples: int
    sizes: Sizes
    model: bytes = b""

    def __len__(self) -> int:
        return len(self.lengths)

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are tensors, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def to(self, device: torch.device | str) -> Self:
        """The same tokens on another device."""
        tensors = self.tensors()
        moved = move_together([*tensors.values()], torch.device(device))
        return self._with(dict(zip(tensors, moved, strict=True)))

    def rounded(self) -> Self:
        """The tokens as a stream would hold them: on the CPU, with floats rounded to integers."""
        detached = self._with({name: x.detach() for name, x in self.tensors().items()})
        tensors = detached.to(_CPU).tensors()
        for name, tensor in tensors.items():
            if tensor.is_floating_point():
                if not tensor.isfinite().all():
                    raise VlbrError(f"tokens.{name} holds NaN or infinite values")
                tensors[name] = tensor.round().long()
        return self._with(tensors)

    def select(self, recordings: slice | list[int]) -> Self:
        """Some of the recordings, with the padding that they have here."""
        return self._with({name: x[recordings] for name, x in self.tensors().items()})

    def trimmed(self) -> Self:
        """Without the phones, knots, voices and frames that are padding in every recording."""
        spacings = torch.tensor(self.sizes.pitch_resolutions)[self.pitch_resolutions.cpu(), 0]
        lengths = self.lengths.cpu()
        phones = int((self.durations > 0).sum(1).max())
        voices = int((self.voice_starts != ABSENT).sum(1).max())
        frames = frame_count(int(lengths.max()), self.sizes.detail_hop)
        widths = {
            **dict.fromkeys(("phones", "durations", "states", "syllables"), phones),
            "knots": 2 + int(((lengths - 1) // spacings).max()),
            **dict.fromkeys(
                ("voice_starts", "voice_levels", "voice_vectors", "voice_sizes"), voices
            ),
            **dict.fromkeys(("codes", "rate_levels"), frames),
        }
        return self._with(
            {n: getattr(self, n)[:, :size].contiguous() for n, size in widths.items()}
        )

    def _with(self, tensors: dict[str, Any]) -> Self:
        return replace(self, **tensors)

    @classmethod
    def padding(
        cls, batch: int, phones: int, knots: int, voices: int, frames: int, sizes: Sizes
    ) -> Self:
        """Tokens with room for so many of each, which hold nothing yet."""
        shapes = {
            **dict.fromkeys(("lengths", "hops", "pitch_resolutions"), ()),
            **dict.fromkeys(("phones", "durations"), (phones,)),
            "states": (phones, 0),
            "syllables": (phones, 2),
            "voicing": (0,),
            "knots": (knots,),
            "accents": (0, len(Accent._fields)),
            **dict.fromkeys(("voice_starts", "voice_levels", "voice_sizes"), (voices,)),
            "voice_vectors": (voices, sizes.voice_size),
            "codes": (frames, sizes.detail_depth),
            "rate_levels": (frames,),
        }
        tensors: dict[str, Any] = {n: _blank(n, (batch, *shape)) for n, shape in shapes.items()}
        has_accents = torch.zeros(batch, dtype=torch.bool)
        return cls(**tensors, has_accents=has_accents, samples=0, sizes=sizes)

    @classmethod
    def concatenate(cls, batches: Sequence[Self]) -> Self:
        """The recordings of several batches of one model, which are rounded, as one batch."""
        tensors = {}
        for name in batches[0].tensors():
            parts = [getattr(batch, name) for batch in batches]
            shape = [max(sizes) for sizes in zip(*(x.shape[1:] for x in parts), strict=True)]
            tensors[name] = _blank(name, (sum(map(len, parts)), *shape)).to(parts[0].dtype)
            for rows, part in zip(tensors[name].split([*map(len, parts)]), parts, strict=True):
                rows[tuple(map(slice, part.shape))] = part
        return replace(batches[0]._with(tensors), samples=max(one.samples for one in batches))

    @classmethod
    def from_messages(cls, messages: Sequence[Message]) -> Self:
        """The tokens of one model's messages, on the CPU."""
        if not messages:
            raise VlbrError("a batch needs at least one recording")
        sizes = messages[0].sizes
        models = {message.model for message in messages if message.has_codes} - {b""}
        if len(models) > 1 or any(message.sizes != sizes for message in messages):
            raise VlbrError("the messages of a batch must be of one model")
        knots = [as_knots(message) for message in messages]
        has_accents = [not isinstance(message.pitch, Knots) for message in messages]
        accents = [() if isinstance(m.pitch, Knots) else m.pitch for m in messages]
        voices = [message.voices for message in messages]
        vectors = [[voice.vector for voice in row] for row in voices]
        state_count = max(len(message.states[0]) if message.states else 0 for message in messages)
        phone_count = max(len(message.phones) for message in messages)
        latent_frames = max(message.rows for message in messages)
        details = [message.detail for message in messages]
        return cls(
            lengths=torch.tensor([message.samples for message in messages]),
            hops=torch.tensor([message.hop for message in messages]),
            phones=_padded([message.phones for message in messages], 0),
            durations=_padded([message.durations for message in messages], 0),
            states=_padded_rows([m.states for m in messages], ABSENT, state_count, phone_count),
            syllables=_padded_rows([*map(_phone_labels, messages)], ABSENT, 2, phone_count),
            voicing=_padded([message.voicing for message in messages], ABSENT),
            pitch_resolutions=torch.tensor([contour.resolution for contour in knots]),
            knots=_padded([contour.values for contour in knots], 0),
            accents=_padded_rows(accents, ABSENT, len(Accent._fields)),
            has_accents=torch.tensor(has_accents),
            voice_starts=_padded([[voice.start for voice in row] for row in voices], ABSENT),
            voice_levels=_padded([[voice.level for voice in row] for row in voices], 0),
            voice_vectors=_padded_rows(vectors, 0, sizes.voice_size),
            voice_sizes=_padded([[*map(len, row)] for row in vectors], 0),
            codes=_padded_rows(details, 0, sizes.detail_depth, latent_frames),
            rate_levels=_padded([[*map(len, detail)] for detail in details], 0, latent_frames),
            samples=max(message.samples for message in messages),
            sizes=sizes,
            model=models.pop() if models else messages[0].model,
        )

    def to_messages(self) -> list[Message]:
        """A message for each recording. Floats are rounded."""
        arrays = {name: tensor.numpy() for name, tensor in self.rounded().tensors().items()}
        rows = (
            {name: array[index] for name, array in arrays.items()} for index in range(len(self))
        )
        return [_message(row, self.sizes, self.model) for row in rows]


def _blank(name: str, shape: Sequence[int]) -> Tensor:
    """All padding, for the field of this name. NumPy's zeros take no memory until they are used."""
    zeros = torch.from_numpy(np.zeros(shape, np.int64))
    return zeros.fill_(ABSENT) if name in _PADDED_WITH_ABSENT else zeros


def _padded(lists: Sequence[Sequence[int]], fill: int, length: int = 0) -> Tensor:
    """``(B, T)``, where T is the longest list's length, or ``length`` if that is more."""
    array = np.full((len(lists), max(length, *map(len, lists))), fill, np.int64)
    for row, values in zip(array, lists, strict=True):
        row[: len(values)] = values
    return torch.from_numpy(array)


def _padded_rows(
    tables: Sequence[Sequence[Sequence[int]]], fill: int, width: int, length: int = 0
) -> Tensor:
    """``(B, T, width)`` from B lists of rows, each of up to ``width`` values."""
    array = np.full((len(tables), max(length, *map(len, tables)), width), fill, np.int64)
    for table, rows in zip(array, tables, strict=True):
        if not rows:
            continue
        counts = np.fromiter(map(len, rows), np.int64)
        if counts.max() > width:
            raise VlbrError(f"a message has {counts.max()} values where its model has {width}")
        is_filled = np.arange(width) < counts[:, None]
        table[: len(rows)][is_filled] = np.fromiter(chain.from_iterable(rows), np.int64)
    return torch.from_numpy(array)


def _phone_labels(message: Message) -> Sequence[Sequence[int]]:
    """For each phone the labels of its syllable, and none for a phone outside the syllables."""
    if not message.syllables:
        return ()
    syllables = syllabify(message.phones, message.sizes.phone_set)
    if len(syllables) != len(message.syllables):
        raise VlbrError("a message needs one pair of labels for each syllable, or none")
    labels: list[Sequence[int]] = [()] * len(message.phones)
    for syllable, pair in zip(syllables, message.syllables, strict=True):
        labels[syllable.start : syllable.stop] = [pair] * len(syllable)
    return labels


def _message(row: dict[str, Any], sizes: Sizes, model: bytes) -> Message:
    """The message whose arrays, by the names of the fields of `Tokens`, are in ``row``."""
    samples = int(row["lengths"])
    is_phone = row["durations"] > 0
    phones = tuple(row["phones"][is_phone].tolist())

    pitch: Knots | tuple[Accent, ...]
    if row["has_accents"]:
        pitch = tuple(Accent(*values) for values in _present_rows(row["accents"]))
    else:
        resolution = int(row["pitch_resolutions"])
        knot_count = 1 + frame_count(samples, sizes.pitch_resolutions[resolution].spacing)
        pitch = Knots(resolution, tuple(row["knots"][:knot_count].tolist()))

    labels = row["syllables"][is_phone][[sizes.phone_set.is_vowel(phone) for phone in phones]]
    columns = ("voice_starts", "voice_levels", "voice_vectors", "voice_sizes")
    voices = [
        Voice(start, level, tuple(vector[:size]))
        for start, level, vector, size in zip(*(row[n].tolist() for n in columns), strict=True)
        if start != ABSENT
    ]
    latent_frames = frame_count(samples, sizes.detail_hop)
    rate_levels = row["rate_levels"][:latent_frames].tolist()
    codes = row["codes"][:latent_frames, : max(rate_levels)].tolist() if any(rate_levels) else []
    return Message(
        samples,
        int(row["hops"]),
        phones,
        tuple(row["durations"][is_phone].tolist()),
        pitch,
        states=_present_rows(row["states"][is_phone]),
        syllables=_present_rows(labels),
        voicing=_present(row["voicing"].tolist()),
        voices=tuple(voices),
        detail=tuple(tuple(x[:level]) for x, level in zip(codes, rate_levels, strict=False)),
        sizes=sizes,
        model=model,
    )


def _present(values: Iterable[int]) -> tuple[int, ...]:
    return tuple(value for value in values if value != ABSENT)


def _present_rows(table: np.ndarray) -> tuple[Any, ...]:
    """The rows of a 2-D array that hold anything, without their padding."""
    return tuple(map(_present, table[(table != ABSENT).any(1)].tolist()))
