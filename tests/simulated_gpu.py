"""A device with CUDA's rules and the CPU's arithmetic. Tests get it as the fixture ``gpu``.

It is PyTorch's spare backend. Its tensors are ordinary ones whose memory belongs to a CPU storage,
and each of its kernels checks the arguments, notes what would make a host wait for a GPU, and runs
the CPU's kernel on that memory. It has no autocast, and cannot show a GPU's rounding or speed.

With Triton switched on, each launch is counted and left out, and the operator's results come from
its version for the CPU.
"""

import contextlib
import sys
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from unittest import mock

import torch
from torch import Tensor
from torch.utils import backend_registration

from vlbr_torch.ops import _registry, kernels

aten = torch.ops.aten
DEVICE = torch.device("privateuseone", 0)

_CPU = torch.device("cpu")
_CPU_KERNEL = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_SET = aten.set_.source_Storage_storage_offset
_LIBRARY_FILES = (str(Path(torch.__file__).parent), __file__)

#: Beside the pointwise operators, these take a CPU tensor without dimensions as a number.
_TAKE_SCALARS = {"fill", "masked_fill", "index_fill", "where", "floor_divide", "rsub"}
_INDEXING = {"index", "index_put", "_index_put_impl", "_unsafe_index", "_unsafe_index_put"}
#: Beside those whose tags say so, these read values on the host.
_READ_VALUES = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "histc", "masked_scatter"}


@dataclass
class Traffic:
    """Each event as "operator at file:line". A copy is a wait too, unless it is non-blocking.

    ``kernels`` counts all launches, those in ``triton`` included.
    """

    uploads: list[str] = field(default_factory=list)
    downloads: list[str] = field(default_factory=list)
    waits: list[str] = field(default_factory=list)
    triton: list[str] = field(default_factory=list)
    kernels: int = 0


class _Kernel:
    def __init__(self, operator, name):
        self.operator, self.name, self.writes = operator, name, operator._schema.is_mutable
        tags, tag = set(operator.tags), torch.Tag
        self.takes_scalars = tag.pointwise in tags or name in _TAKE_SCALARS or "foreach" in name
        self.reads_values = name in _READ_VALUES or not tags.isdisjoint(
            [tag.dynamic_output_shape, tag.data_dependent_output]
        )


class SimulatedGpu:
    """``device`` is the device. With ``float64`` false it lacks that type, as Apple's ``mps``."""

    device = DEVICE

    def __init__(self):
        self.float64, self._watching = True, []

    @contextlib.contextmanager
    def traffic(self):
        """The `Traffic` of a block."""
        self._watching.append(Traffic())
        try:
            yield self._watching[-1]
        finally:
            self._watching.pop()

    def _note(self, name, *kinds):
        frame = sys._getframe()
        while frame.f_back and frame.f_code.co_filename.startswith(_LIBRARY_FILES):
            frame = frame.f_back
        event = f"{name} at {Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
        for traffic in self._watching:
            for kind in kinds:
                getattr(traffic, kind).append(event)

    def _run(self, kernel, *args, **kwargs):
        for traffic in self._watching:
            traffic.kernels += "empty" not in kernel.name
        twins, strays = {}, []

        def to_host(x):
            if x.is_cpu:
                strays.append(x)
                return x
            twin = _on_host(x)
            twins[id(twin)] = twin, x
            return twin

        def to_device(twin):
            if id(twin) in twins:
                return twins[id(twin)][1]
            if not self.float64 and twin.dtype in (torch.float64, torch.complex128):
                raise TypeError("this device has no float64")
            return _point_at(twin, torch._C._acc.create_empty_tensor((0,), twin.dtype))

        given, named = _map(to_host, args), {k: _map(to_host, v) for k, v in kwargs.items()}
        arrives = self._check(kernel, args, kwargs, strays)
        if named.get("device") and named["device"].type == DEVICE.type:
            named["device"] = _CPU
        result = kernel.operator(*given, **named)
        for twin, x in twins.values() if kernel.writes else ():
            if twin.shape != x.shape or twin.data_ptr() != x.data_ptr():  # resized, as an `out`
                _point_at(twin, x)
        return _map(to_device, result) if arrives else result

    def _launch_triton(self, kernel, programs, *arguments, **options):
        if any(isinstance(x, Tensor) and x.is_cpu for x in arguments):
            raise ValueError(f"{kernel.fn.__name__}: Triton cannot read a CPU tensor")
        self._note(kernel.fn.__name__, "triton")
        for traffic in self._watching:
            traffic.kernels += 1

    def _run_operator(self, function, *args):
        """One of the package's own operators."""
        with self.traffic() as traffic:
            results = function(*args)
        if not traffic.triton:
            return results
        with mock.patch.object(self, "_watching", []):
            results = function(*_map(lambda x: x.to(_CPU), args))
            return _map(lambda x: x.to(DEVICE), results)

    def _check(self, kernel, args, kwargs, strays):
        """Refuse what CUDA would, and note the traffic. Returns whether the result is here."""
        name = kernel.name
        if name == "copy":
            blocking = not (args[2:] or [kwargs.get("non_blocking")])[0]
            return self._copy(args[1], args[0].device, blocking)
        if name == "_to_copy":
            target = kwargs.get("device") or args[0].device
            return self._copy(args[0], target, not kwargs.get("non_blocking"))
        if name in _INDEXING:
            self._index(name, *args[:3])
            return True
        if name.endswith("_like") or name.startswith("new_"):
            return (kwargs.get("device") or args[0].device).type == DEVICE.type
        for x in strays:
            written = kernel.writes and x is kwargs.get("out", args[0])
            if x.dim() or written or not kernel.takes_scalars:
                raise RuntimeError(f"{name}: expected all tensors on {DEVICE}, but found the CPU")
        if kernel.reads_values and kwargs.get("output_size") is None:
            self._note(name, "waits")
        return True

    def _copy(self, source, target, blocking):
        here = target.type == DEVICE.type
        if isinstance(source, Tensor) and source.is_cpu == here and source.numel():
            self._note("copy", "uploads" if here else "downloads", *["waits"] * blocking)
        return here

    def _index(self, name, x, indices, values=None):
        indices = [index for index in indices if index is not None]
        scalar = isinstance(values, Tensor) and values.is_cpu
        if x.is_cpu or (scalar and values.dim()):
            raise RuntimeError(f"{name}: a CPU tensor cannot take indices or values on {DEVICE}")
        masks = [index.dtype == torch.bool for index in indices]
        # One number put under one mask becomes `masked_fill`.
        if masks == [True] and isinstance(values, Tensor) and values.numel() == 1:
            return
        for index, mask in zip(indices, masks, strict=True):
            if index.is_cpu:
                self._note(name, "uploads", "waits")
            elif mask:
                self._note(name, "waits")


def _map(function, value):
    if type(value) in (list, tuple):
        return type(value)([_map(function, each) for each in value])
    return function(value) if isinstance(value, Tensor) else value


def _on_host(x):
    twin = torch.empty(0, dtype=x.dtype, device=_CPU)
    twin.set_(x.untyped_storage().host, x.storage_offset(), x.shape, x.stride())
    if x.is_conj() or x.is_neg():
        torch._C._set_conj(twin, x.is_conj())
        torch._C._set_neg(twin, x.is_neg())
    return twin


def _point_at(twin, x):
    """Give ``x`` the memory and the layout of a CPU tensor."""
    host = twin.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), DEVICE, host.nbytes())
    storage.host = host
    _SET.redispatch(_CPU_KERNEL, x, storage, twin.storage_offset(), twin.shape, twin.stride())
    return x


def _lstm_cell(by_input, by_hidden, cell, input_bias=None, hidden_bias=None):
    gates = by_input + by_hidden + (0 if input_bias is None else input_bias + hidden_bias)
    enter, forget, value, leave = gates.chunk(4, 1)
    cell = forget.sigmoid() * cell + enter.sigmoid() * value.tanh()
    return leave.sigmoid() * cell.tanh(), cell, gates


def _gru_cell(by_input, by_hidden, hidden, input_bias=None, hidden_bias=None):
    if input_bias is not None:
        by_input, by_hidden = by_input + input_bias, by_hidden + hidden_bias
    new, old = by_input.chunk(3, 1), by_hidden.chunk(3, 1)
    value = (new[2] + (new[0] + old[0]).sigmoid() * old[2]).tanh()
    return value.lerp(hidden, (new[1] + old[1]).sigmoid()), by_input


@cache
def _install():
    """Once in a process, and for good: it becomes ``torch.accelerator``'s device."""
    # Autograd starts a thread for each device that it knows of at its first use.
    torch.zeros((), requires_grad=True).backward()
    backend = backend_registration._DummyBackendModule()
    backend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    backend_registration._setup_privateuseone_for_python_backend(DEVICE.type, backend)
    gpu, library = SimulatedGpu(), torch.library.Library("aten", "IMPL")
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    explicit = "CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional"
    for full in torch._C._dispatch_get_all_op_names():
        if not (full.startswith("aten::") and any(has(full, key) for key in ("CPU", *explicit))):
            continue
        name, _, overload = full.removeprefix("aten::").partition(".")
        operator = getattr(getattr(aten, name), overload or "default")
        aliases = operator.is_view or torch.Tag.inplace_view in operator.tags
        if name == "resize_" or not (aliases or name.startswith(("_unsafe_view", "unsafe_"))):
            kernel = partial(gpu._run, _Kernel(operator, name.removesuffix("_")))
        elif has(full, "CPU"):  # it touches no values
            kernel = partial(operator.redispatch, _CPU_KERNEL)
        else:
            continue
        library.impl(operator, kernel, "PrivateUse1")
    library.impl("_thnn_fused_lstm_cell", _lstm_cell, "AutogradPrivateUse1")
    library.impl("_thnn_fused_gru_cell", _gru_cell, "AutogradPrivateUse1")
    own_library = torch.library.Library("vlbr", "IMPL")
    for name, function in _registry.IMPLEMENTATIONS.items():
        own_library.impl(name, partial(gpu._run_operator, function), "PrivateUse1")
    return gpu, (library, own_library)


@contextlib.contextmanager
def simulated_gpu():
    """The `SimulatedGpu`, with gradients computed in the calling thread."""
    gpu, _ = _install()
    gpu.float64 = True
    triton = mock.patch.multiple(kernels, TRITON_DEVICES={DEVICE.type}, launch=gpu._launch_triton)
    with torch.autograd.set_multithreading_enabled(False), triton:
        yield gpu
