"""A smooth stand-in for the sender, whose gradients reach the recogniser's scores too."""

import torch
from torch import Tensor

from vlbr_torch.audio.bands import to_bands
from vlbr_torch.models.neural.conditions import Conditions
from vlbr_torch.models.neural.quantizer import round_straight_through
from vlbr_torch.models.neural.speaker import pool_voice
from vlbr_torch.neural_codec.module import NeuralCodec


def relax(model: NeuralCodec, waveform: Tensor, rate_level: int) -> Conditions:
    """The generator's input for one ``(N,)`` recording at 16 kHz.

    Unlike what is sent, it has the phones' posteriors by forward-backward, one voice with an
    unrounded level, and the middle resolution of pitch.
    """
    speech = model.prepare([waveform])
    features, scores = speech.features, model.recognizer.acoustic_scores(speech)
    if model.custom_recognizer is None:
        phones = model.recognizer.smoothed(scores.log_posterior)
    else:
        phones = model.custom_recognizer.posteriors(features)
    bands, cents = to_bands(features.mcep), model.middle_contour(features.f0)

    evidence = model.speaker_evidence(bands, cents, phones)
    level, vector = pool_voice(evidence.traits, evidence.levels, evidence.speech)
    is_personal = model.encoder.options["personal"]
    vector = model.generator.usual_voice[None] if is_personal else round_straight_through(vector)
    conditions = Conditions(
        phones=phones,
        labels=torch.zeros_like(phones[..., :2], dtype=torch.long),
        cents=cents,
        level=level[:, None].expand_as(evidence.levels),
        voice=vector[:, None].expand_as(evidence.traits),
        detail=bands.new_zeros(*evidence.levels.shape, model.sizes.detail_depth),
        depth=torch.full_like(evidence.levels, rate_level, dtype=torch.long),
    )
    latents = model.latents(bands, features.f0, scores, conditions)
    return conditions._replace(detail=model.quantizer(latents, conditions.depth))
