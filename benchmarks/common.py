"""What the benchmarks share: the data folder, the devices, timing and printing."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jtomo.cli.runtime import use_all_cores

ROOT = Path(__file__).parent.parent
# A process's peak memory starts at its parent's, so a small process of its own starts each one that is measured.
_LAUNCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, status)
"""


def data(case: str) -> Path | None:
    """A case's folder under JTOMO_DATA, or None with a message."""
    folder = Path(os.environ.get("JTOMO_DATA", "no-data")) / case
    if not folder.exists():
        print(f"Skipping {case}: set JTOMO_DATA to a folder that holds it.")
    return folder if folder.exists() else None


def start(factorises: bool = True) -> None:
    use_all_cores(factorises)
    print(f"jax {jax.__version__} on {jax.device_count()} × {jax.devices()[0].device_kind}")


def timed(function: Callable[[], Any], repeats: int = 3) -> tuple[float, float]:
    """The seconds of a first call, which compiles, and of the quickest later one."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        jax.block_until_ready(function())
        seconds.append(time.perf_counter() - began)
    return seconds[0], min(seconds[1:])


def quickest(contenders: dict[str, Callable[[], Any]], repeats: int = 3) -> dict[str, float]:
    """The least seconds of each, in runs that take turns, after a first that compiles."""
    seconds = {name: [] for name in contenders}
    for _ in range(repeats + 1):
        for name, function in contenders.items():
            began = time.perf_counter()
            jax.block_until_ready(function())
            seconds[name].append(time.perf_counter() - began)
    return {name: min(runs[1:]) for name, runs in seconds.items()}


def measured(command: list[Any], **environment: str) -> dict[str, float]:
    """The wall time, peak memory and exit status of a process."""
    launcher = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
    printed = subprocess.run(
        launcher, env=os.environ | environment, stdout=subprocess.PIPE, text=True, check=True
    ).stdout
    seconds, peak, status = printed.split()
    return {
        "seconds": float(seconds),
        "GB": int(peak) / (1e9 if sys.platform == "darwin" else 1e6),
        "exit": int(status),
    }


def command(*arguments: Any) -> dict[str, float]:
    """Measure the whole `jtomo` command, with a cold compilation cache."""
    with tempfile.TemporaryDirectory() as cache:
        return measured([sys.executable, "-m", "jtomo", *arguments], JAX_COMPILATION_CACHE_DIR=cache)


def show(title: str, rows: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format=lambda x: f"{x:,.0f}" if x >= 1e3 else f"{x:.3g}")
    print(f"\n{title}\n{table}", flush=True)
