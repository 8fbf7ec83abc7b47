"""The decoder of Tokuda et al. (1998): concatenated triphone HMMs, and parameter generation."""

from collections.abc import Sequence
from itertools import chain
from typing import Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from vlbr_torch import ops
from vlbr_torch.audio.features import Features
from vlbr_torch.audio.framing import frame_count, rescale_durations
from vlbr_torch.errors import VlbrError
from vlbr_torch.interfaces import Synthesizer
from vlbr_torch.io.storage import Part
from vlbr_torch.message import Message
from vlbr_torch.models.hmm.gaussians import Gaussians
from vlbr_torch.models.hmm.global_variance import restore_variance
from vlbr_torch.models.hmm.gmm.states import STATES
from vlbr_torch.models.hmm.gmm.triphones import question_count, tied, triphones
from vlbr_torch.models.hmm.hsmm.voice import state_durations
from vlbr_torch.models.hmm.streams import Stream
from vlbr_torch.ops.devices import upload
from vlbr_torch.ops.modes import eager_fp32
from vlbr_torch.phonetics.phones import ENGLISH, PAUSE, PhoneSet

#: The HMMs know only whether a state is voiced. This stands for that, until pitch is put in.
_VOICED_F0 = 120.0
_BATCH = 16


class HmmSynthesizer(Synthesizer):
    """Turns phones and durations into mel-cepstra.

    Args:
        spectrum: For each phone, a tree for each state, over mel-cepstra with their deltas and
            delta-deltas. A leaf's weight is the share of its frames that are voiced.
        duration: For each phone, one tree over the frames in its three states.
        hop: Samples in a frame.
        global_variance: ``(M + 1,)`` the variance within an utterance that generated mel-cepstra
            are stretched towards. Zeros leave them as they are, as in the paper.
        phone_set: The phones.
    """

    global_variance: Tensor

    def __init__(
        self,
        spectrum: Stream,
        duration: Stream,
        hop: int,
        global_variance: Tensor,
        phone_set: PhoneSet = ENGLISH,
    ) -> None:
        super().__init__()
        self.spectrum, self.duration, self.hop = spectrum, duration, hop
        self.phone_set = phone_set
        self.register_buffer("global_variance", global_variance)

    def state_frames(self, message: Message, duration: Gaussians | None = None) -> Tensor:
        """The frames ``(N, STATES)`` in each state: as sent, or else by equations 8 and 9.

        ``duration`` is the duration stream's Gaussians, if they are on the CPU already.
        """
        total = frame_count(message.samples, self.hop)
        if message.states and all(len(states) == STATES for states in message.states):
            frames = rescale_durations(list(chain(*message.states)), message.hop, self.hop, total)
            return torch.tensor(frames).view(-1, STATES)
        frames = rescale_durations(list(message.durations), message.hop, self.hop, total)
        leaves = tied(self.duration.forest, triphones(message.phones), self.phone_set)
        return state_durations((duration or self.duration.gaussians.cpu())[leaves], frames)

    @eager_fp32
    def generate(self, messages: Sequence[Message]) -> list[Features]:
        """The trajectories of each message. Their F0 is a constant where the states are voiced."""
        batches = (messages[start : start + _BATCH] for start in range(0, len(messages), _BATCH))
        duration = self.duration.gaussians.cpu()
        return [features for batch in batches for features in self._generate(batch, duration)]

    def _generate(self, messages: Sequence[Message], duration: Gaussians) -> list[Features]:
        device = self.global_variance.device
        paths, speech = [], []
        for message in messages:
            contexts, frames = triphones(message.phones), self.state_frames(message, duration)
            leaves = tied(self.spectrum.forest, contexts, self.phone_set)
            paths.append(leaves.repeat_interleave(frames.flatten()))
            spoken = (contexts[:, 1] != PAUSE).repeat_interleave(frames.sum(1))
            speech.append(upload(spoken, device))
        states = self.spectrum.gaussians[pad_sequence(paths, batch_first=True)]  # equations 6 and 7
        lengths = torch.tensor([len(path) for path in paths])
        mcep = ops.mlpg(states.mean, states.variance, lengths)
        f0 = _VOICED_F0 * (states.weight > 0.5).to(mcep)
        return [
            Features(
                restore_variance(mcep[row, : len(spoken)], spoken, self.global_variance),
                f0[row, : len(spoken)],
                None,
                self.hop,
            )
            for row, spoken in enumerate(speech)
        ]

    def to_part(self) -> Part:
        """The stored form."""
        tensors = self.spectrum.to_tensors("mcep") | self.duration.to_tensors("duration")
        tensors["global_variance"] = self.global_variance.float()
        return Part({"kind": "hmm", "hop": self.hop, **self.phone_set.settings()}, tensors)

    @classmethod
    def from_part(cls, part: Part) -> Self:
        """Undo `to_part`."""
        hop = part.options("hmm").get("hop")
        variance = part.tensors.get("global_variance", torch.zeros(0)).float()
        usable = variance.dim() == 1 and len(variance) > 1 and (variance >= 0).all()
        if type(hop) is not int or hop not in (80, 160) or not usable:
            raise VlbrError("the settings of the HMM synthesiser are damaged")
        phone_set = PhoneSet.from_settings(part.config)
        questions = question_count(phone_set)
        trees, size = STATES * len(phone_set), 3 * len(variance)
        spectrum = Stream.from_tensors(part.tensors, "mcep", questions, trees, size)
        duration = Stream.from_tensors(part.tensors, "duration", questions, len(phone_set), STATES)
        return cls(spectrum, duration, hop, variance, phone_set)
