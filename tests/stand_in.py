"""A pretend accelerator, on which launches, uploads and waits of the host can be counted.

Its tensors say that they are on `meta`, and keep their numbers in a CPU tensor. Like a GPU it
refuses operands from two devices and `.numpy()`, and it can lack float64, as MPS does.
"""

import copy
import functools
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE, HOST = torch.device("meta"), torch.device("cpu")
# The host needs their values, if only to know the shape of the result.
_WAITING = ("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select")
_NO_KERNEL = ("detach", "lift_fresh", "_unsafe_view", "unsafe_split")
_ACROSS_DEVICES = ("_to_copy", "copy_", "_pack_padded_sequence")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        layout = numbers.shape, numbers.stride(), numbers.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=numbers.dtype, device=DEVICE)
        tensor.numbers = numbers
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return StandIn().__torch_dispatch__(operation, types, arguments, options)

    # Python's numbers and lists become tensors below the dispatcher, where `meta` would drop them.
    def __getitem__(self, index):
        return super().__getitem__(_without_lists(index))

    def __setitem__(self, index, value):
        value = value if torch.is_tensor(value) else self.new_full((), value)
        super().__setitem__(_without_lists(index), value)

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype).to(DEVICE)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __deepcopy__(self, memo):
        twin = OnDevice(copy.deepcopy(self.numbers)).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"numbers": twin.numbers})  # A Parameter is marked here.
        return memo.setdefault(id(self), twin)

    def __repr__(self):
        return f"OnDevice({self.numbers})"


def _unwrapped(values, there, here):
    """Replace device tensors by their numbers, and sort all tensors into `there` and `here`.

    This runs for every operation, and torch's pytree would take longer than all the rest.
    """
    plain = []
    for value in values:
        if isinstance(value, OnDevice):
            there.append(value)
            value = value.numbers
        elif isinstance(value, torch.Tensor):
            here.append(value)
        elif isinstance(value, (list, tuple)):
            value = _unwrapped(value, there, here)
        plain.append(value)
    return plain


@functools.cache
def _traits(operation):
    """The operation's name, and whether it indexes, waits, launches a kernel and writes."""
    name = operation.overloadpacket.__name__
    indexes = name.strip("_").removesuffix("_impl") in ("index", "index_put")
    waits = name in _WAITING or "unique" in name
    launches = not (operation.is_view or "empty" in name or name in _NO_KERNEL)
    return name, indexes, waits, launches, operation._schema.is_mutable


class StandIn(TorchDispatchMode):
    """`counts` has the `launches`, `uploads` and `waits` since it was last cleared."""

    def __init__(self, float64=True):
        super().__init__()
        self.float64, self.counts = float64, Counter()

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and torch's guard would wrap every operation.

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options, there, here = options or {}, [], []
        named = options.get("device")
        plain = _unwrapped(arguments, there, here)
        if options:
            options = dict(zip(options, _unwrapped(options.values(), there, here), strict=True))
        if not there and named != DEVICE:
            return operation(*arguments, **options)
        name, indexes, waits, launches, writes = _traits(operation)
        stays = named in (None, DEVICE) and not (name == "copy_" and arguments[0].is_cpu)

        strays = there and here and [x for x in here if x.ndim]
        if strays and name not in _ACROSS_DEVICES:
            is_on_device = indexes and not arguments[0].is_cpu
            if not is_on_device or any(map(torch.is_floating_point, strays)):
                raise RuntimeError(f"{operation} has operands on both the device and the host.")
        by_mask = indexes and any(getattr(i, "dtype", None) == torch.bool for i in arguments[1])
        if not stays or by_mask or waits:
            self.counts["waits"] += 1
        elif strays or (name == "_to_copy" and not there):
            self.counts["uploads"] += 1
        elif launches:
            self.counts["launches"] += 1

        if named is not None:
            options["device"] = HOST
        results = operation(*plain, **options)
        if name == "_pack_padded_sequence":  # Its batch sizes belong to the host.
            return self._wrapped(results[0], []), results[1]
        return self._wrapped(results, there if writes else []) if stays else results

    def _wrapped(self, numbers, written):
        if isinstance(numbers, (list, tuple)):
            return type(numbers)(self._wrapped(each, written) for each in numbers)
        if not isinstance(numbers, torch.Tensor):
            return numbers
        if numbers.dtype == torch.float64 and not self.float64:
            raise TypeError("This device has no float64.")
        for tensor in written:
            if tensor.numbers is numbers:
                layout = numbers.shape, numbers.stride(), numbers.storage_offset()
                if (tensor.shape, tensor.stride()) != layout[:2]:
                    with torch._C._DisableTorchDispatch():
                        tensor.as_strided_(*layout)
                return tensor
        return OnDevice(numbers)


def _without_lists(index):
    if isinstance(index, tuple):
        return tuple(map(_without_lists, index))
    if isinstance(index, list):
        return torch.tensor(index) if index else torch.zeros(0, dtype=torch.long)
    return index


def _by_way_of_the_host(name):
    """Patch a function that makes a tensor of Python's numbers, which `meta` would drop."""
    make = getattr(torch, name)

    def made(data, *arguments, **options):
        if isinstance(data, OnDevice) or str(options.get("device")) != "meta":
            return make(data, *arguments, **options)
        return make(data, *arguments, **options | {"device": HOST}).to(DEVICE)

    return patch.object(torch, name, made)


@contextmanager
def stand_in(float64=True):
    """Within the block `DEVICE` works. It gives the counts, which a test may clear."""
    with _by_way_of_the_host("tensor"), _by_way_of_the_host("as_tensor"), StandIn(float64) as mode:
        yield mode.counts


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer(**options):
    """A Trainer that puts its module on the stand-in."""
    placed = {"accelerator": _Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
    return Trainer(**options | placed)
