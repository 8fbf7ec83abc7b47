import pytest
import torch

from vlbr_torch.ops import kernels


@pytest.fixture(params=["C", "PyTorch"])
def with_and_without_kernels(request, monkeypatch):
    if request.param == "PyTorch":
        monkeypatch.setattr(kernels, "find", lambda *_: None)


@pytest.fixture
def randn(device):
    """Seeded float64 draws on the device under test."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64).to(device)


@pytest.fixture(scope="session")
def speech_frames(speech):
    """``(T, 512)`` Blackman-windowed frames, 5 ms apart, in float64."""
    frames = speech.double().unfold(0, 400, 80) * torch.blackman_window(400, dtype=torch.float64)
    return torch.nn.functional.pad(frames, (0, 112))
