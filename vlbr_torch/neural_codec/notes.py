"""Keeping the encoder from silencing a held note.

A model learns to silence buzzers, and knows them by two signs: its recogniser hears a pause, and
harmonics stand out of the envelope. A sung note can show both. So where a voice surely sounds, the
sender keeps those signs from the encoder.
"""

from dataclasses import replace

import torch

from vlbr_torch.audio.activity import HOP
from vlbr_torch.audio.bands import FEATURE_HOP, spread_harmonics
from vlbr_torch.audio.features import Speech
from vlbr_torch.interfaces import AcousticScores
from vlbr_torch.models.neural.encoder_base import EncoderNetwork
from vlbr_torch.models.neural.framing import PHONES_PER_LATENT
from vlbr_torch.models.neural.hybrid import without_pauses
from vlbr_torch.phonetics.phones import PAUSE

#: The recogniser has missed a held note if it gives the pause more than this probability.
_DOUBT = 0.1


def smooth_high_notes(speech: Speech) -> Speech:
    """Smooth the spectra of notes whose harmonics the pitch tracker's range leaves in them."""
    assert speech.activity is not None
    mcep = speech.features.mcep
    is_high = speech.activity.high.repeat_interleave(HOP // FEATURE_HOP, 1)
    mcep = torch.where(is_high[:, : mcep.shape[1], None], spread_harmonics(mcep), mcep)
    return speech._replace(features=replace(speech.features, mcep=mcep))


def scores_for_encoder(
    encoder: EncoderNetwork, scores: AcousticScores, speech: Speech, start: int = 0
) -> AcousticScores:
    """The recogniser's scores, blank where it has missed a note.

    Only an encoder with ``blank_notes`` gets them so. They begin at the speech's sample ``start``.
    """
    if not encoder.options.get("blank_notes") or speech.activity is None:
        return scores
    pause_probability = scores.log_posterior[:, :, PAUSE].exp().sum(2)
    frames = slice(start // HOP, start // HOP + pause_probability.shape[1])
    held, high = speech.activity.held[:, frames], speech.activity.high[:, frames]
    is_missed = high | (held & (pause_probability > _DOUBT))
    is_blank = is_missed.unflatten(1, (-1, PHONES_PER_LATENT)).any(2, keepdim=True)
    hidden = scores.hidden.masked_fill(is_blank, 0)
    return AcousticScores(without_pauses(scores.log_posterior, is_missed), hidden)
