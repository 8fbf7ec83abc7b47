import pytest

from vlbr_torch import Codec


@pytest.fixture(scope="session")
def codec(tiny_model):
    return Codec.load(tiny_model)
