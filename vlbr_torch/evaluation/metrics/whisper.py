"""Whisper as the recogniser for word error, through faster-whisper."""

import os
from pathlib import Path

from torch import Tensor

from vlbr_torch.errors import VlbrError
from vlbr_torch.evaluation.metrics.words import Transcriber
from vlbr_torch.io.extras import first_sentence, import_extra
from vlbr_torch.io.outputs import file_digest

# Tokens for 30 s of speech: some to spare, and some for each word.
_SPARE_TOKENS, _TOKENS_PER_WORD = 20, 3
#: The decoder holds 448 tokens, a few of which are the prompt.
_MOST_TOKENS = 440


def load_whisper(name: str) -> Transcriber:
    """Load a model's folder, or a model by its name, which faster-whisper downloads once.

    It runs on the CPU in 8 bits and decodes greedily, so that a second run gives the same words.
    """
    library = import_extra("faster_whisper", "asr")
    folder = Path(os.path.expanduser(name))  # noqa: PTH111  (which leaves an unknown user alone)
    if folder.exists() or name.startswith(("/", ".", "~")):
        if not (folder / "model.bin").is_file():
            raise VlbrError(f"{name}: not a folder with a faster-whisper model.bin")
        name = str(folder)
    try:
        model = library.WhisperModel(name, device="cpu", compute_type="int8")
    except Exception as error:  # the hub, the tokenizer and the runtime each have their own kinds
        raise VlbrError(f"{name}: cannot load this recogniser: {first_sentence(error)}") from error

    def transcribe(waveform: Tensor, words: int) -> str:
        # CTranslate2 stops at half of the length that it is given.
        tokens = 2 * (_SPARE_TOKENS + _TOKENS_PER_WORD * words)
        segments, _ = model.transcribe(
            waveform.cpu().numpy(),
            language="en",
            temperature=0.0,
            beam_size=1,
            max_new_tokens=min(tokens, _MOST_TOKENS),
            condition_on_previous_text=False,
            without_timestamps=True,
        )
        return " ".join(segment.text for segment in segments)

    return transcribe


def whisper_identity(name: str) -> str:
    """What tells this recogniser from another: its name, and for a folder a digest of it."""
    weights = Path(os.path.expanduser(name), "model.bin")  # noqa: PTH111
    return f"{weights.parent.name} ({file_digest(weights)[:12]})" if weights.is_file() else name
