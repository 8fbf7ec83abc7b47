"""A picture of original and decoded speech: spectrograms, with phones and pitch."""

import io
from itertools import accumulate, pairwise

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from vlbr_torch.audio.framing import SAMPLE_RATE, frames
from vlbr_torch.audio.pitch import track_pitch
from vlbr_torch.message import Message

_WINDOW, _FFT, _HOP, _PITCH_HOP = 192, 512, 48, 160
_RANGE_DB, _TOP_HZ = 65, 500
_PITCH_COLOUR = "#d9480f"
# In inches. A picture widens with its recording, so that the phones stay legible.
_PER_SECOND, _LEAST_WIDTH, _MARGIN, _HEIGHT = 2.6, 9.0, 0.7, 4.4

#: The most seconds that a picture shows.
LONGEST = 20


def draw_spectrograms(
    original: Tensor,
    decoded: Tensor,
    message: Message,
    image_format: str = "png",
    system: str = "Decoded",
) -> bytes:
    """Draw the start of two ``(N,)`` waveforms at 16 kHz, with the phones between them."""
    waveforms = [x.detach().cpu().float()[: LONGEST * SAMPLE_RATE] for x in (original, decoded)]
    seconds = len(waveforms[0]) / SAMPLE_RATE
    width = max(_LEAST_WIDTH, _PER_SECOND * seconds) + 2 * _MARGIN
    figure = Figure(figsize=(width, _HEIGHT), dpi=100)
    top, strip, bottom = figure.subplots(3, sharex=True, height_ratios=(5, 1, 5))
    figure.subplots_adjust(_MARGIN / width, 0.11, 1 - _MARGIN / width, 0.98, hspace=0.08)

    levels = [_spectrogram(waveform) for waveform in waveforms]
    peak = max(levels[0].max().item(), _RANGE_DB - 100)
    for axes, name, level, waveform in zip(
        (top, bottom), ("Original", system), levels, waveforms, strict=True
    ):
        axes.imshow(
            level.T.numpy(),
            cmap="gray_r",
            vmin=peak - _RANGE_DB,
            vmax=peak,
            origin="lower",
            aspect="auto",
            extent=(0, seconds, 0, SAMPLE_RATE / 2000),
        )
        axes.set_ylabel(f"{name}, kHz")
        _draw_pitch(axes.twinx(), waveform)
    _draw_phones(strip, message, seconds)
    top.tick_params(bottom=False)
    bottom.set(xlabel="Seconds", xlim=(0, seconds))

    image = io.BytesIO()
    figure.savefig(image, format=image_format)
    return image.getvalue()


def _spectrogram(waveform: Tensor) -> Tensor:
    """``(T, bins)`` in dB, pre-emphasised so that the upper formants show."""
    emphasised = waveform - 0.9 * torch.nn.functional.pad(waveform, (1, -1))
    windowed = frames(emphasised, _WINDOW, _HOP) * torch.hann_window(_WINDOW)
    return 20 * torch.fft.rfft(windowed, _FFT).abs().clamp(min=1e-6).log10()


def _draw_pitch(axes: Axes, waveform: Tensor) -> None:
    f0 = track_pitch(waveform, _PITCH_HOP)
    time = torch.arange(len(f0)) * _PITCH_HOP / SAMPLE_RATE
    axes.plot(time.numpy(), f0.where(f0 > 0, torch.nan).numpy(), color=_PITCH_COLOUR, linewidth=2)
    axes.set_ylim(0, _TOP_HZ)
    axes.set_ylabel("Pitch, Hz", color=_PITCH_COLOUR)
    axes.tick_params(axis="y", colors=_PITCH_COLOUR)


def _draw_phones(axes: Axes, message: Message, seconds: float) -> None:
    edges = [n * message.hop / SAMPLE_RATE for n in accumulate(message.durations, initial=0)]
    for index, (name, (start, end)) in enumerate(
        zip(message.phone_names, pairwise(edges), strict=True)
    ):
        if start >= seconds:
            break
        # Alternate rows keep the names of short phones apart.
        centre, height = (start + min(end, seconds)) / 2, 0.28 if index % 2 else 0.72
        axes.text(centre, height, name, ha="center", va="center", fontsize=8)
    axes.vlines([edge for edge in edges if edge < seconds], 0, 1, color="0.85", linewidth=0.7)
    axes.set(ylim=(0, 1), yticks=[])
    axes.tick_params(bottom=False)
