"""Building a `Speaker` from a stored model."""

import math

from vlbr_torch.errors import VlbrError, naming
from vlbr_torch.io.storage import StoredModel, load_model
from vlbr_torch.models.hmm.hsmm.emphasis import HierarchicalModel
from vlbr_torch.models.hmm.hsmm.voice import HsmmVoice
from vlbr_torch.prosody.intonation.model import IntonationModel
from vlbr_torch.prosody.labels import SyllableCodebook
from vlbr_torch.tts.speaker import DEFAULT_F0, Speaker

#: The shipped model whose ``speak.*`` parts serve the models that have none.
_DEFAULT_SPEAKER = "slt"


def load_speaker(model: StoredModel) -> Speaker:
    """The model's own speaker, or else the shipped one at the model's pitch."""
    source = model if "speak.hsmm" in model.parts else load_model(_DEFAULT_SPEAKER)
    with naming(source.name):
        if missing := {"speak.hsmm", "speak.intonation", "speak.emphasis"} - set(source.parts):
            raise VlbrError(f"cannot speak: it has no part {min(missing)}")
        voice = HsmmVoice.from_part(source.parts["speak.hsmm"])
        intonation = IntonationModel.from_part(source.parts["speak.intonation"])
        emphasis = HierarchicalModel.from_part(source.parts["speak.emphasis"], voice)
    source_codebook, model_codebook = _codebook(source), _codebook(model)
    if source is model or source_codebook is None:
        return Speaker(voice, intonation, emphasis, source_codebook)

    # A codebook's first mean is its speaker's log F0.
    log_f0 = model_codebook.mean[0] if model_codebook else math.log(DEFAULT_F0)
    transposition = math.exp(log_f0 - source_codebook.mean[0])
    codebook = source_codebook if model_codebook else None
    return Speaker(voice, intonation, emphasis, codebook, transposition)


def _codebook(model: StoredModel) -> SyllableCodebook | None:
    with naming(model.name):
        part = model.parts.get("syllables")
        return SyllableCodebook.from_part(part) if part else None
