import gc
import os
import sys
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be limited)
from threadpoolctl import threadpool_limits

from jtomo.cli import main


def pytest_configure(config):
    """Modules and workers share compiled programs, and a second run finds them all."""
    gc.set_threshold(50_000)
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("compiled")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(autouse=True, scope="session")
def _one_blas_thread():
    """BLAS's idle threads spin, and would starve the other worker."""
    with threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def shared_data():
    """Find a case under JTOMO_DATA, or skip the test."""

    def find(case):
        folder = Path(os.environ.get("JTOMO_DATA", "no-data")) / case
        if not folder.exists():
            pytest.skip(f"JTOMO_DATA does not hold {case}")
        return folder

    return find


@pytest.fixture
def write(tmp_path):
    """Write a file of text or bytes in the test's folder, and give its path."""

    def write_file(name, content):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write_file


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run the command in this process, and give its exit status, its output and its errors."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "1")
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["jtomo", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_programs():
    """Compiled programs hold memory maps, of which a process may have only so many."""
    yield
    jax.clear_caches()
