"""A stand-in for a GPU: a torch device that is not the CPU, computes on the CPU, and keeps CUDA's rules.

- An operation refuses tensors from two devices, but for CPU scalars, CPU indices and copies.
- NumPy cannot read a tensor on the device.
- Random numbers on the device differ from the CPU's at the same seed.
- While TF32 is allowed, float32 matrix products round their inputs to 10 bits.

Importing this registers the device for the rest of the process, which torch cannot undo.
"""

from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("standin")
DEVICE = torch.device("standin", 0)

aten = torch.ops.aten
_COPIES = (aten.copy_, aten._to_copy)
_INDEXED = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_PRODUCTS = (aten.mm, aten.bmm, aten.addmm)
_READS = (aten._local_scalar_dense, aten.nonzero, aten._unique2, aten._linalg_check_errors, aten.equal)


@dataclass
class State:
    """What the device allows, and what it has done."""

    float64: bool = True
    launched: Counter = field(default_factory=Counter)  # kernels and copies by name; a view launches none
    reads: int = 0  # operations for which the host waits


class Resident(torch.Tensor):
    """A tensor on the device. Its numbers are those of `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset(), "dtype": host.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, device=DEVICE, **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {}, State())

    def __deepcopy__(self, memo):
        copy = Resident(self.host.clone())
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def __repr__(self):
        return f"Resident({self.host})"


def _flat(values):
    return [each for value in values for each in (value if isinstance(value, list | tuple) else (value,))]


def _on_host(value):
    if isinstance(value, list):
        return [_on_host(each) for each in value]
    return value.host if isinstance(value, Resident) else value


def _on_device(value):
    if isinstance(value, list | tuple):
        return type(value)(map(_on_device, value))
    return Resident(value) if isinstance(value, torch.Tensor) else value


def _is_ours(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _check_devices(operation, args, tensors):
    if operation.overloadpacket in _COPIES:
        return
    if operation.overloadpacket in _INDEXED:
        tensors = [args[0], *args[2:3]]
    must_be_there = operation._schema.is_mutable or operation.overloadpacket in _INDEXED
    strays = [each for each in tensors if not isinstance(each, Resident) and each.ndim]
    if strays or (must_be_there and not isinstance(_flat(args)[0], Resident)):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {operation} got {DEVICE} and cpu")


def _ten_bits(tensor):
    if not (isinstance(tensor, torch.Tensor) and tensor.dtype == torch.float32):
        return tensor
    mantissa, exponent = tensor.frexp()
    return (mantissa * 2**11).round().ldexp(exponent - 11)


def _execute(operation, args, kwargs, state):
    tensors = [each for each in _flat((*args, *kwargs.values())) if isinstance(each, torch.Tensor)]
    from_device = any(isinstance(each, Resident) for each in tensors)
    to_device = from_device if kwargs.get("device") is None else _is_ours(kwargs["device"])
    if not (from_device or to_device):
        return operation(*args, **kwargs)
    if from_device:
        _check_devices(operation, args, tensors)
    kind = operation.overloadpacket
    state.launched[kind.__name__] += not operation.is_view and kind is not aten._unsafe_view
    state.reads += kind in _READS or not to_device

    plain, options = _on_host(list(args)), {name: _on_host(value) for name, value in kwargs.items()}
    if _is_ours(options.get("device")):
        options["device"] = torch.device("cpu")
    if kind in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        plain = (*plain[:-2], *map(_ten_bits, plain[-2:]))
    if torch.Tag.nondeterministic_seeded in operation.tags:
        if options.get("generator") is not None:
            raise RuntimeError(f"Expected a generator on {DEVICE}, but {operation} got one on the cpu")
        torch.rand(17, device="cpu")  # which puts the stream out of step with the CPU's
    found = operation(*plain, **options)
    if operation._schema.is_mutable and kind.__name__.endswith("_") and isinstance(args[0], torch.Tensor):
        reshapes = torch.Tag.inplace_view in operation.tags  # as in the squeeze_ of a vector times a matrix
        return return_and_correct_aliasing(operation, args, kwargs, args[0]) if reshapes else args[0]
    if to_device and not state.float64 and getattr(found, "dtype", None) == torch.float64:
        raise TypeError(f"{DEVICE} does not support float64")
    return _on_device(found) if to_device else found


class _Operations(TorchDispatchMode):
    def __init__(self, state):
        super().__init__()
        self.state = state

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {}, self.state)


class _Conversions(TorchFunctionMode):
    """Between tensors and Python's or NumPy's values, which torch does without dispatching an operation."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if name in ("tensor", "as_tensor") and _is_ours(kwargs.get("device")):
            there = isinstance(args[0], Resident)
            return (args[0] if there else function(*args, **kwargs | {"device": "cpu"})).to(DEVICE, kwargs.get("dtype"))
        if not (args and isinstance(tensor := args[0], Resident)):
            return function(*args, **kwargs)
        match name:
            case "new_tensor":
                return tensor.host.new_tensor(*args[1:], **kwargs).to(DEVICE)
            case "tolist":
                return tensor.cpu().tolist()
            case "numpy" | "__array__":
                if not kwargs.get("force"):
                    raise TypeError(f"can't convert {DEVICE} device type tensor to numpy. Use Tensor.cpu() first.")
                return tensor.detach().cpu().numpy()
            case "__set__" if function.__self__ is torch.Tensor.data:
                tensor.host = args[1].host
                return None
            case "__getitem__" | "__setitem__":
                places = args[1] if isinstance(args[1], tuple) else (args[1],)
                places = tuple(torch.tensor(each) if isinstance(each, list) else each for each in places)
                values = (each if torch.is_tensor(each) else tensor.host.new_tensor(each) for each in args[2:])
                return function(tensor, places, *values)
        return function(*args, **kwargs)


@contextmanager
def switched_on(float64=True):
    """Inside the block, `DEVICE` can be used. Without `float64` it lacks that type, as Apple's MPS does."""
    state = State(float64)
    with torch.autograd.set_multithreading_enabled(False), _Conversions(), _Operations(state):
        yield state
