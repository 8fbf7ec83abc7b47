"""The simulated GPU refuses and waits where CUDA does.

The waits are those for which ``torch.cuda.set_sync_debug_mode`` warns. Where there is a real GPU,
it is held to the same tables instead.
"""

import contextlib
import copy
import warnings

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

# `x` is four floats and `i` three indices, on the device; `c` is `x` on the CPU.
REFUSED = {
    "add": lambda x, i, c: x + c,
    "a device's scalar with a CPU vector": lambda x, i, c: x[0] * c,
    "into a CPU scalar": lambda x, i, c: c[0].add_(x[0]),
    "stack": lambda x, i, c: torch.stack([x, c]),
    "stack of scalars": lambda x, i, c: torch.stack([x[0], c[0]]),
    "product": lambda x, i, c: x[None] @ c[:, None],
    "gather": lambda x, i, c: x.gather(0, i.cpu()),
    "indices for a CPU tensor": lambda x, i, c: c[i],
    "values from the CPU": lambda x, i, c: x.index_put_((i,), c[:3]),
    "numpy": lambda x, i, c: x.numpy(),
}
WAITING = {
    "item": lambda x, i, c: x[0].item(),
    "tolist": lambda x, i, c: x.tolist(),
    "bool": lambda x, i, c: bool(x[0]),
    "download": lambda x, i, c: x.cpu(),
    "upload": lambda x, i, c: c.to(x),
    "from a list": lambda x, i, c: x.new_tensor([1, 2]),
    "nonzero": lambda x, i, c: x.nonzero(),
    "mask": lambda x, i, c: x[x > 1],
    "CPU indices": lambda x, i, c: x[torch.arange(2)],
    "unique": lambda x, i, c: i.unique(),
    "repeats": lambda x, i, c: x[:3].repeat_interleave(i),
    "one_hot": lambda x, i, c: functional.one_hot(i),
    "checked algebra": lambda x, i, c: torch.linalg.cholesky((x + 1).diag()),
}
FREE = {
    "a CPU scalar": lambda x, i, c: x * c[1],
    "indices": lambda x, i, c: x[i],
    "a number under a mask": lambda x, i, c: x.index_put_((x > 1,), c[0]),
    "equal repeats": lambda x, i, c: x.repeat_interleave(2),
    "counted repeats": lambda x, i, c: x[:3].repeat_interleave(i, output_size=4),
    "counted one_hot": lambda x, i, c: functional.one_hot(i, 4),
    "non-blocking upload": lambda x, i, c: c.to(x, non_blocking=True),
    "out": lambda x, i, c: torch.add(x, x, out=x.new_empty(0)),
    "complex": lambda x, i, c: (torch.fft.rfft(x).conj() * 1j).imag,
}


@pytest.fixture
def target(request):
    return "cuda" if torch.cuda.is_available() else request.getfixturevalue("gpu").device


def arguments(device):
    return torch.arange(4.0).to(device), torch.tensor([1, 0, 3]).to(device), torch.arange(4.0)


@contextlib.contextmanager
def waits(device, request):
    if device != "cuda":
        with request.getfixturevalue("gpu").traffic() as traffic:
            yield traffic.waits
        return
    torch.cuda.set_sync_debug_mode("warn")
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield caught
    finally:
        torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_refused(name, target):
    REFUSED[name](*arguments("cpu"))
    with pytest.raises((RuntimeError, TypeError), match=r"(?i)cpu"):
        REFUSED[name](*arguments(target))


@pytest.mark.parametrize("name", WAITING | FREE)
def test_what_waits(name, target, request):
    call, given = (WAITING | FREE)[name], arguments(target)
    with waits(target, request) as found:
        result = call(*given)
    assert bool(found) == (name in WAITING)
    assert_close(result, call(*arguments("cpu")), check_device=False)


@pytest.mark.parametrize("kind", [torch.nn.LSTM, torch.nn.GRU])
def test_a_network_learns_as_on_the_cpu(kind, gpu):
    def trained(network, x):
        optimizer = torch.optim.SGD(network.parameters(), 0.1)
        network(x)[0].square().sum().backward()
        optimizer.step()
        return network.cpu().state_dict()

    torch.manual_seed(0)
    network, x = kind(3, 4), torch.randn(5, 2, 3)
    moved = copy.deepcopy(network).to(gpu.device)
    assert_close(trained(moved, x.to(gpu.device)), trained(network, x))
