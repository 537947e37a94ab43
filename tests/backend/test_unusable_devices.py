"""A GPU without kernels, a file that another process holds, and constants on the host."""

import pickle
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from riemattn.backend import devices
from riemattn.geometry.linalg import solve_positive
from riemattn.saving.files import write
from tests.estimators.zoo import data, network_alone


def test_auto_passes_over_a_gpu_without_kernels_and_warns_once(monkeypatch):
    def no_kernels(device):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device")

    stored = pickle.dumps(network_alone("MAttClassifier").fit(*data()).set_params(device="auto"))
    for name, value in {"is_available": True, "device_count": 1, "current_device": 0}.items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)
    monkeypatch.setattr(devices, "_load_linear_algebra", no_kernels)
    devices._warn_once.cache_clear()
    with pytest.warns(UserWarning, match="uses the CPU.*no kernel image") as caught:
        assert [pickle.loads(stored).device_.type for _ in range(2)] == ["cpu", "cpu"]
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="no kernel image"):
        devices.resolve_device("cuda")


def test_the_new_file_is_kept_if_the_old_one_cannot_be_replaced(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError("The process cannot access the file")

    write(target := tmp_path / "model.pt", b"old")
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(PermissionError, match="kept in") as caught:
        write(target, b"new")
    (kept,) = set(tmp_path.iterdir()) - {target}
    assert (target.read_bytes(), kept.read_bytes()) == (b"old", b"new")
    assert str(kept) in str(caught.value)


def test_a_newton_step_reads_nothing_from_the_host():
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            assert not any(torch.is_tensor(each) and each.is_cpu for each in tree_leaves(args))
            return op(*args, **kwargs or {})

    matrices, vectors = torch.ones(2, 3, 3, device="meta"), torch.ones(2, 3, device="meta")
    with Watch():
        solve_positive(matrices, vectors)
    found = solve_positive(torch.stack([torch.eye(3), -torch.eye(3)]), torch.ones(2, 3))
    assert found.isnan().tolist() == [[False] * 3, [True] * 3]
