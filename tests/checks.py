"""Comparisons and inputs that several test modules use."""

import copy

import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


def with_spectrum(values, count):
    basis = torch.linalg.qr(torch.randn(count, len(values), len(values), dtype=torch.float64)).Q
    matrices = basis * torch.as_tensor(values, dtype=torch.float64) @ basis.mT
    return (matrices + matrices.mT) / 2


def random_spd(count, n, condition=100.0):
    return with_spectrum(condition ** -torch.linspace(0, 1, n), count)


def assert_same_function(fast, plain, *inputs, tol=1e-8):
    """Compare values, and gradients in a random direction."""
    results = []
    for function in (fast, plain):
        leaves = [tensor.clone().requires_grad_() for tensor in inputs]
        output = function(*leaves)
        direction = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
        results.append([output, *torch.autograd.grad((output * direction).sum(), leaves)])
    for actual, expected in zip(*results, strict=True):
        assert_close(actual, expected, rtol=tol, atol=tol * max(1, expected.abs().max().item()))


def gradient(tensor):
    return torch.zeros_like(tensor) if tensor.grad is None else tensor.grad


def assert_same_network(network, plain, *inputs, tol=1e-7):
    """Compare outputs, all gradients and the running statistics, in training and in prediction."""
    network = network.double()
    with torch.no_grad():
        for weight in network.parameters():
            weight += 0.1 * torch.randn_like(weight)
    twin = copy.deepcopy(network)
    for layer in twin.modules():  # The equations may read weights, but not borrow a layer's code.
        layer.forward = None
    for training in (True, False):
        network.train(training).zero_grad()
        twin.train(training).zero_grad()
        results = []
        for net, function in [(network, network), (twin, lambda *x: plain(twin, *x))]:
            leaves = [x.double().requires_grad_() if x.is_floating_point() else x for x in inputs]
            output = function(*leaves)
            output.sin().sum().backward()
            gradients = [gradient(t) for t in (*leaves, *net.parameters()) if t.requires_grad]
            statistics = [v for name, v in net.named_buffers() if name.endswith(("_mean", "_var"))]
            results.append([output, *gradients, *statistics])
        assert_close(*results, rtol=tol, atol=tol)


class DeviceDiscipline(TorchDispatchMode):
    """Rejects what would fail or stall on a GPU: mixed devices, and reading a value on the host."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        devices = {tensor.device.type for tensor in tensors if tensor.ndim}
        assert len(devices) <= 1, f"{operation} mixes {devices}"
        waits = ("_local_scalar_dense", "nonzero", "masked_select")
        on_device = any(tensor.is_meta for tensor in tensors)
        assert not (on_device and any(name in str(operation) for name in waits)), operation
        return operation(*args, **(kwargs or {}))
