"""A voice of five-state hidden semi-Markov models, tied by decision trees as in HTS."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from vlbr_torch import ops
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.framing import frame_count, rescale_durations
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Synthesizer
from vlbr_torch.io.storage import Part
from vlbr_torch.message import Message
from vlbr_torch.models.hmm.durations import STATES, state_durations
from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.models.hmm.global_variance import restore_variance, sharpen
from vlbr_torch.models.hmm.hsmm.incremental import IncrementalVoice
from vlbr_torch.models.hmm.streams import Stream
from vlbr_torch.ops.devices import upload
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.phonetics.contexts import ContextSet
from vlbr_torch.phonetics.full_context import signal_labels
from vlbr_torch.phonetics.hts_labels import centre_phone
from vlbr_torch.phonetics.phones import PAUSE, PhoneSet
from vlbr_torch.phonetics.questions import answer, format_questions, parse_questions

#: The streams that states emit. Each holds statics, deltas and delta-deltas.
EMITTED = ("mcep", "log_f0", "aperiodicity")
WINDOWS = 3

_LOG_F0_RANGE = (math.log(20.0), math.log(2000.0))


class HsmmVoice(Synthesizer):
    """Turns full-context labels, or messages, into trajectories.

    Args:
        contexts: The questions that the trees ask.
        streams: Those of `EMITTED`, and ``"duration"``, whose Gaussians span the five states.
        hop: Samples in a frame.
        global_variance: ``(2, M + 2)`` the mean and the variance, over utterances, of the variance
            within one of each mel-cepstral coefficient and then of log F0.
    """

    global_variance: Tensor

    def __init__(
        self, contexts: ContextSet, streams: Mapping[str, Stream], hop: int, global_variance: Tensor
    ) -> None:
        super().__init__()
        self.contexts, self.hop, self.phone_set = contexts, hop, contexts.phone_set
        self.streams = dict(streams)
        for name, stream in streams.items():
            self.add_module(name, stream)
        self.register_buffer("global_variance", global_variance)

    def leaves(self, labels: Sequence[str]) -> dict[str, Tensor]:
        """Each stream's leaves for ``N`` labels: ``(N, 5)``, and ``(N, 1)`` for the duration."""
        answers = answer(self.contexts.questions, labels)
        return {name: stream.forest.lookup_all(answers) for name, stream in self.streams.items()}

    def gaussians_at(self, leaves: Mapping[str, Tensor]) -> dict[str, Gaussians]:
        """Each stream's Gaussians at such `leaves`."""
        return {name: self.streams[name].gaussians[at] for name, at in leaves.items()}

    @eager_fp32
    def generate(self, messages: Sequence[Message]) -> list[Features]:
        """The trajectories of each message, with the F0 and voicing that the voice predicts."""
        self._refuse_text()
        results, duration = [], self.streams["duration"].gaussians.cpu()
        for message in messages:
            labels = signal_labels(message.phones, message.syllables, self.phone_set)
            total = frame_count(message.samples, self.hop)
            durations = rescale_durations(list(message.durations), message.hop, self.hop, total)
            leaves = self.leaves(labels)
            frames = state_durations(duration[leaves["duration"]], durations)
            results.append(self.render(self.gaussians_at(leaves), frames, message.phones))
        return results

    def follow(self, length: int) -> IncrementalVoice:
        self._refuse_text()
        return IncrementalVoice(self)

    def _refuse_text(self) -> None:
        if self.contexts.from_text:
            raise VlbrError(f"a voice with {self.contexts.name} contexts needs text, not a stream")

    def speak(
        self, labels: Sequence[str], durations: Sequence[int] | None = None, restore: bool = True
    ) -> Features:
        """The trajectories of full-context labels.

        Args:
            labels: One for each phone.
            durations: Frames in each phone, zero included. By default the voice chooses them.
            restore: Whether to restore the global variance.
        """
        states = self.gaussians_at(self.leaves(labels))
        frames = state_durations(states["duration"], durations)
        phones = [centre_phone(label, self.phone_set) for label in labels]
        return self.render(states, frames, phones, restore)

    def render(
        self,
        states: Mapping[str, Gaussians],
        frames: Tensor,
        phones: Sequence[int],
        restore: bool = True,
    ) -> Features:
        """Generate from the ``states`` of ``phones``, which last ``frames (N, 5)``."""
        device = self.global_variance.device
        position = upload(torch.repeat_interleave(frames.flatten()), device)
        phone, state = position // STATES, position % STATES
        speech = upload(torch.tensor(phones) != PAUSE, device)[phone]
        voiced = states["log_f0"].weight[phone, state] > 0.5

        def trajectory(name: str, mask: Tensor | None = None) -> Tensor:
            mean, variance = states[name].mean[phone, state], states[name].variance[phone, state]
            return ops.mlpg(mean[None], variance[None], mask=mask)[0]

        mcep, log_f0 = trajectory("mcep"), trajectory("log_f0", voiced[None])
        if restore:
            mcep = sharpen(mcep, speech, self.global_variance[0, :-1])
            log_f0 = restore_variance(log_f0, speech & voiced, self.global_variance[0, -1:])
        f0 = torch.where(voiced, log_f0[:, 0].clamp(*_LOG_F0_RANGE).exp(), 0)
        return Features(mcep, f0, trajectory("aperiodicity").clamp(max=0), self.hop)

    def to_part(self) -> Part:
        """The stored form, with only the questions that some tree asks."""
        asked = torch.cat([stream.forest.nodes[:, 0] for stream in self.streams.values()]).unique()
        tensors = {"global_variance": self.global_variance.float()}
        for name, stream in self.streams.items():
            nodes = stream.forest.nodes.clone()
            nodes[:, 0] = torch.searchsorted(asked, nodes[:, 0].contiguous())
            tensors |= Stream(replace(stream.forest, nodes=nodes), stream.gaussians).to_tensors(
                name
            )
        config = {
            "kind": "hsmm",
            "hop": self.hop,
            "bands": self.streams["aperiodicity"].mean.shape[1] // WINDOWS,
            "contexts": self.contexts.name,
            "from_text": self.contexts.from_text,
            "questions": format_questions(self.contexts.questions[i] for i in asked.tolist()),
            **self.phone_set.settings(),
        }
        return Part(config, tensors)

    @classmethod
    def from_part(cls, part: Part) -> "HsmmVoice":
        """Undo `to_part`."""
        options = part.options("hsmm")
        types = {"hop": int, "bands": int, "contexts": str, "from_text": bool, "questions": str}
        variance = part.tensors.get("global_variance", torch.zeros(0)).float()
        if not (
            all(type(options.get(key)) is kind for key, kind in types.items())
            and options["hop"] in (80, 160)
            and options["bands"] > 0
            and variance.shape[:-1] == (2,)
            and variance.shape[1] > 2
            and (variance.isfinite() & (variance > 0)).all()
        ):
            raise VlbrError("the settings of the HSMM voice are damaged")
        questions = parse_questions(options["questions"], "the questions of the HSMM voice")
        sizes = {"mcep": variance.shape[1] - 1, "log_f0": 1, "aperiodicity": options["bands"]}
        shapes = {name: (STATES, WINDOWS * size) for name, size in sizes.items()}
        streams = {
            name: Stream.from_tensors(part.tensors, name, len(questions), *shape)
            for name, shape in (shapes | {"duration": (1, STATES)}).items()
        }
        phone_set = PhoneSet.from_settings(options)
        contexts = ContextSet(
            options["contexts"], tuple(questions), options["from_text"], phone_set
        )
        return cls(contexts, streams, options["hop"], variance)
