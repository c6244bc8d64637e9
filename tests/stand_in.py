"""A pretend accelerator, on which launches, uploads and waits of the host can be counted.

Its tensors say that they are on `meta`, and keep their numbers in a CPU tensor. Like a GPU it
refuses operands from two devices and `.numpy()`, and it can lack float64, as MPS does.
"""

import copy
from collections import Counter
from contextlib import contextmanager

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, HOST = torch.device("meta"), torch.device("cpu")
# The host needs their values, if only to know the shape of the result.
_WAITING = ("_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select")
_NO_KERNEL = ("detach", "lift_fresh", "_unsafe_view", "unsafe_split")
_ACROSS_DEVICES = ("_to_copy", "copy_", "_pack_padded_sequence")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, numbers.shape, dtype=numbers.dtype, device=DEVICE, **layout
        )
        tensor.numbers = numbers
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return StandIn().__torch_dispatch__(operation, types, arguments, options)

    def tolist(self):
        return self.detach().cpu().tolist()

    def __deepcopy__(self, memo):
        twin = OnDevice(copy.deepcopy(self.numbers)).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"numbers": twin.numbers})  # A Parameter is marked here.
        return memo.setdefault(id(self), twin)

    def __repr__(self):
        return f"OnDevice({self.numbers})"


class StandIn(TorchDispatchMode):
    """`counts` has the `launches`, `uploads` and `waits` since it was last cleared."""

    def __init__(self, float64=True):
        super().__init__()
        self.float64, self.counts = float64, Counter()

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        options = dict(options or {})
        operands = [x for x in tree_leaves((arguments, options)) if isinstance(x, torch.Tensor)]
        there = [x for x in operands if isinstance(x, OnDevice)]
        here = [x for x in operands if not isinstance(x, OnDevice)]
        named = options.get("device")
        if not there and named != DEVICE:
            return operation(*arguments, **options)
        name = operation.overloadpacket.__name__
        stays = named in (None, DEVICE) and not (name == "copy_" and arguments[0].is_cpu)
        self._account(operation, name, arguments, there, here, stays)

        if named is not None:
            options["device"] = HOST
        arguments, options = tree_map_only(OnDevice, lambda x: x.numbers, (arguments, options))
        results = operation(*arguments, **options)
        if name == "_pack_padded_sequence":  # Its batch sizes belong to the host.
            return self._wrapped(results[0], []), results[1]
        written = there if operation._schema.is_mutable else []
        if not stays:
            return results
        return tree_map_only(torch.Tensor, lambda result: self._wrapped(result, written), results)

    def _account(self, operation, name, arguments, there, here, stays):
        indexes = name.strip("_").removesuffix("_impl") in ("index", "index_put")
        strays = [x for x in here if x.ndim]
        may_mix = (
            indexes and not arguments[0].is_cpu and not any(map(torch.is_floating_point, strays))
        )
        if there and strays and not may_mix and name not in _ACROSS_DEVICES:
            raise RuntimeError(f"{operation} has operands on both the device and the host.")
        by_mask = indexes and any(getattr(i, "dtype", None) == torch.bool for i in arguments[1])
        if not stays or by_mask or name in _WAITING or "unique" in name:
            self.counts["waits"] += 1
        elif (there and strays) or (name == "_to_copy" and not there):
            self.counts["uploads"] += 1
        elif not (operation.is_view or "empty" in name or name in _NO_KERNEL):
            self.counts["launches"] += 1

    def _wrapped(self, numbers, written):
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


class _FromPython(TorchFunctionMode):
    """Python's numbers become a tensor below the dispatcher, where `meta` would drop them."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, first = options or {}, arguments[0] if arguments else None
        if isinstance(first, OnDevice):
            if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
                arguments = (first, _without_lists(arguments[1]), *arguments[2:])
            if function is torch.Tensor.new_tensor:
                return torch.tensor(arguments[1], dtype=first.dtype).to(DEVICE)
            if function is torch.Tensor.__setitem__ and not torch.is_tensor(arguments[2]):
                return function(*arguments[:2], first.new_full((), arguments[2]))
        elif function in (torch.tensor, torch.as_tensor) and str(options.get("device")) == "meta":
            return function(*arguments, **options | {"device": HOST}).to(DEVICE)
        return function(*arguments, **options)


@contextmanager
def stand_in(float64=True):
    """Within the block `DEVICE` works. It gives the counts, which a test may clear."""
    with _FromPython(), StandIn(float64) as mode:
        yield mode.counts


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer(**options):
    """A Trainer that puts its module on the stand-in."""
    placed = {"accelerator": _Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}
    return Trainer(**options | placed)
