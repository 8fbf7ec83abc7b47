"""Fixtures for every test folder."""

import pytest
import torch

from tests.simulated_gpu import simulated_gpu
from vlbr_torch.io.extras import pkg_resources_stand_in

# Once these peers are loaded, any test can import from them in the usual way.
with pkg_resources_stand_in():
    import nnmnkwii.util  # noqa: F401
    import pysptk


def pytest_collection_modifyitems(items):
    """The long files go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.parent.name not in ("training", "cli"))


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """The CPU, and CUDA too where there is one."""
    return torch.device(request.param)


@pytest.fixture
def gpu():
    """``gpu.device`` has CUDA's rules and real values; ``gpu.traffic()`` lists copies and waits."""
    if torch.cuda.is_available():
        pytest.skip("it would take the real GPU's place in autograd; run `make gpu-check`")
    with simulated_gpu() as simulated:
        yield simulated


@pytest.fixture(scope="session")
def speech():
    """The ARCTIC sentence that pysptk ships: four seconds at 16 kHz, as float32 within ±1."""
    import soundfile

    return torch.from_numpy(soundfile.read(pysptk.util.example_audio_file(), dtype="float32")[0])


@pytest.fixture(scope="session")
def tiny_model(tmp_path_factory, speech):
    """The folder of a whole model with small untrained networks."""
    from tests.tiny import tiny_parts
    from vlbr_torch.io.storage import save_model

    folder = tmp_path_factory.mktemp("models") / "tiny"
    save_model(folder, "tiny", tiny_parts(speech))
    return folder


@pytest.fixture(scope="session")
def second_model(tmp_path_factory, speech):
    """The same for the second generation."""
    from tests.tiny import second_parts
    from vlbr_torch.io.storage import save_model

    folder = tmp_path_factory.mktemp("models") / "second"
    save_model(folder, "second", second_parts(speech))
    return folder
