"""A second device that holds real values and keeps CUDA's rules, for a machine without a GPU.

Its tensors call themselves "meta", and refuse to mix with CPU tensors, to become arrays and to be
pickled. It says nothing of CUDA's kernels.
"""

import contextlib
import importlib
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

from riemattn.backend.constants import cached_call

aten = torch.ops.aten
SHALLOW = aten._has_compatible_shallow_copy_type.default
MAY_MIX = (
    aten.copy_.default,
    aten.index.Tensor,
    aten.index_put_.default,
    aten.index_put.default,
    aten._index_put_impl_.default,
    SHALLOW,
)
# These bring a value to the host: a scalar, the size of a result, or a solver's error code.
READ_BY_HOST = (
    aten._local_scalar_dense.default,
    aten.equal.default,
    aten.nonzero.default,
    aten.masked_select.default,
    aten._linalg_check_errors.default,
    aten._linalg_eigh.default,
    aten._linalg_svd.default,
)
waits = []  # The operations so far at which the host would have waited for CUDA.


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_meta = property(lambda self: False)  # The solvers then run until they converge.

    @staticmethod
    def __new__(cls, held):
        with torch.inference_mode(held.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls,
                held.shape,
                strides=held.stride(),
                storage_offset=held.storage_offset(),
                dtype=held.dtype,
                device="meta",
            )
        tensor.held = held
        return tensor

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy")
        return self.held.detach().numpy()

    def tolist(self):
        return self.held.tolist()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype).to("meta")

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, spec):
        return format(self.held, spec)

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def __reduce_ex__(self, protocol):
        raise RuntimeError("a device tensor was pickled")

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


class Mode(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return run(op, args, kwargs or {})


def would_wait(op, tensors, kwargs):
    places = {isinstance(tensor, OnDevice) for tensor in tensors}
    if op is aten._to_copy.default and kwargs.get("device") is not None:
        is_to_device = torch.device(kwargs["device"]).type == "meta"
        return places != {is_to_device} and not (is_to_device and kwargs.get("non_blocking"))
    if op in (*MAY_MIX, aten.where.self):  # These copy an argument that is on the host.
        return len(places) == 2
    return True in places and op in READ_BY_HOST


def run(op, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if torch.is_tensor(leaf)]
    on_device = any(isinstance(tensor, OnDevice) for tensor in tensors)
    if on_device and op is SHALLOW:
        return False
    if (
        on_device
        and op not in MAY_MIX
        and any(t.ndim and not isinstance(t, OnDevice) for t in tensors)
    ):
        raise RuntimeError(f"Expected all tensors to be on the same device: {op}")
    is_composite = op.namespace == "aten" and op.has_kernel_for_dispatch_key(
        torch._C.DispatchKey.CompositeImplicitAutograd
    )
    if (on_device and is_composite) or op in (aten.to.device, aten.to.dtype_layout, aten.to.other):
        with Mode():
            if (result := op.decompose(*args, **kwargs)) is not NotImplemented:
                return result
    if would_wait(op, tensors, kwargs):
        waits.append(op)
    if kwargs.get("device") is not None:
        on_device, kwargs = (
            torch.device(kwargs["device"]).type == "meta",
            kwargs | {"device": torch.device("cpu")},
        )
    plain_args, plain_kwargs = tree_map(
        lambda leaf: leaf.held if isinstance(leaf, OnDevice) else leaf, (args, kwargs)
    )
    result = op(*plain_args, **plain_kwargs)
    if not on_device:
        return result
    if op._schema.is_mutable and torch.is_tensor(result) and op._schema.arguments[0].is_write:
        return args[0]
    return tree_map(lambda leaf: OnDevice(leaf) if torch.is_tensor(leaf) else leaf, result)


class TorchWithHostGenerator:
    def __getattr__(self, name):
        return (
            (lambda device="cpu": torch.Generator())
            if name == "Generator"
            else getattr(torch, name)
        )


@contextlib.contextmanager
def second_device():
    """Send whatever is not put on the CPU by name to this device."""

    def resolve(name):
        return torch.device("cpu" if str(name) == "cpu" else "meta")

    adam = importlib.import_module("torch.optim.adam")
    cached_call.cache_clear()  # The constants of the real "meta" device hold no values.
    with (
        contextlib.ExitStack() as stack,
        patch("riemattn.base.network.resolve_device", resolve),
        patch("riemattn.base.network_saving.resolve_device", resolve),
        patch("riemattn.training.loop.torch", TorchWithHostGenerator()),
        patch.object(adam, "_device_dtype_check_for_fused", lambda *args, **kwargs: None),
        Mode(),
    ):
        stack.callback(cached_call.cache_clear)
        stack.callback(waits.clear)
        yield
