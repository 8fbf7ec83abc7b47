import pytest
import pytorch_lightning as pl
from pytorch_lightning.accelerators import AcceleratorRegistry, CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from pytorch_lightning.trainer.connectors.accelerator_connector import _AcceleratorConnector


@pytest.fixture
def steps(gpu, monkeypatch):
    """Lets a Trainer take the simulated GPU by its type. Gives each module's waits in each step.

    A step includes moving its batch, the optimiser, the loggers and the progress bar.
    """

    class Simulated(CPUAccelerator):
        parse_devices = staticmethod(lambda devices: devices)
        get_parallel_devices = staticmethod(lambda devices: [gpu.device])

        def setup_device(self, device):
            assert device == gpu.device

    found, advance = {}, pl.loops._TrainingEpochLoop.advance

    def watched(loop, *arguments):
        with gpu.traffic() as traffic:
            advance(loop, *arguments)
        found.setdefault(type(loop.trainer.lightning_module).__name__, []).append(traffic.waits)

    def strategy(connector):
        return SingleDeviceStrategy(connector._parallel_devices[0])

    entry = {"accelerator": Simulated, "init_params": {}}
    monkeypatch.setitem(AcceleratorRegistry, gpu.device.type, entry)
    monkeypatch.setattr(_AcceleratorConnector, "_choose_strategy", strategy)
    monkeypatch.setattr(pl.loops._TrainingEpochLoop, "advance", watched)
    return found
