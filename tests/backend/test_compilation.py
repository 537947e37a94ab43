"""The compiled kernels are cached, but never inside the package, where pip would leave them."""

import runpy
from pathlib import Path

import numba
import pytest

from riemattn.backend import compilation

KERNEL = """
from riemattn.backend.compilation import compiled

@compiled
def double(value):
    return 2 * value
"""


@pytest.fixture
def run_kernel(tmp_path, monkeypatch):
    """Compile a kernel in a package of its own, and list the folders that then hold a cache."""

    def run(user_cache, configured=""):
        monkeypatch.setattr(compilation, "user_cache_dir", lambda *_, **__: str(user_cache))
        monkeypatch.setattr(numba.config, "CACHE_DIR", configured)
        (source := tmp_path / "package" / "kernel.py").parent.mkdir()
        source.write_text(KERNEL)
        assert runpy.run_path(source, run_name=__name__)["double"](2) == 4
        assert configured == numba.config.CACHE_DIR
        return {Path(file).relative_to(tmp_path).parts[0] for file in tmp_path.rglob("*.nbi")}

    return run


def test_the_cache_is_in_the_users_folder(run_kernel, tmp_path):
    assert run_kernel(tmp_path / "user") == {"user"}


def test_numbas_own_setting_takes_precedence(run_kernel, tmp_path):
    assert run_kernel(tmp_path / "user", configured=str(tmp_path / "chosen")) == {"chosen"}


def test_a_kernel_compiles_where_no_cache_can_be_written(run_kernel, tmp_path):
    (tmp_path / "file").touch()
    assert run_kernel(tmp_path / "file" / "user") == set()
