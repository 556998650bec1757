"""The command's second process: the same page as without it, and nothing left running."""

import signal
import subprocess
import sys

import psutil
import pytest

from jtomo import Result, report

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

# A result without JAX, whose draws have several variables, and an axis without labels.
BEGIN = """
import os, sys
from pathlib import Path
import numpy as np, pandas as pd, xarray as xr
from jtomo.base import resources
from jtomo.base.clock import Clock
from jtomo.base.result import Result, summary
from jtomo.base.tables import Estimates, from_normal, parameter_table, table
from jtomo.cli.reporter import Reporter

resources.cores = lambda: 2
reporter = Reporter()
print(reporter._helper.pid, flush=True)
normal = np.random.default_rng(0).normal
apart = np.arange(4.0)[:, None]
flow, mean = normal(size=(4, 30, 3, 9)), normal(size=(4, 30, 9))
flow[..., 2, 7] += 3 * apart
flow[..., 1, 4] += apart
mean[..., 5] += 2 * apart
draws = xr.Dataset(
    {"flow": (("chain", "draw", "period", "route"), flow), "mean": (("chain", "draw", "route"), mean)},
    {"route": list("abcdefghi")},
)
pairs = pd.DataFrame({"origin": list("AABB"), "destination": list("CDCD")})
tables = {
    "od_means": table(from_normal(np.arange(10.0, 14), 3.0, 0.95), pair=pairs),
    "parameters": parameter_table({"prior_weight": Estimates(0.5)}),
}
about = summary("flows", "mcmc", options={"level": 0.95}, seed=0, clock=Clock(), converged=True, warnings=[])
result = Result(tables, about, draws)
"""
WRITE = """
reporter.begin(result, None)
reporter.write(result, None, Path("report.html"))
result.save("result")
print("matplotlib" in sys.modules)
"""


def run(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True, timeout=300)
    return done.returncode, done.stdout.split(), done.stderr


def has_ended(pid):
    try:
        process = psutil.Process(pid)
        # An orphan stays a zombie where nothing collects it.
        return any(process.status() == psutil.STATUS_ZOMBIE or psutil.wait_procs([process], 0.1)[0] for _ in range(100))
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize(
    ("event", "drawn_here"),
    [
        ("os.kill(reporter._helper.pid, 2); os.kill(reporter._helper.pid, 15)", "False"),
        ("os.kill(reporter._helper.pid, 9)", "True"),
    ],
    ids=["signalled", "killed"],
)
def test_the_page_is_the_same_whoever_makes_it(tmp_path, event, drawn_here):
    status, (helper, loaded), errors = run(BEGIN + event + WRITE, tmp_path)
    assert (status, loaded, errors) == (0, drawn_here, "")
    assert not psutil.pid_exists(int(helper))
    report.write_report(Result.load(tmp_path / "result"), tmp_path / "expected.html")
    page = (tmp_path / "report.html").read_bytes()
    assert page.count(b"<img") == 3
    assert page == (tmp_path / "expected.html").read_bytes()


def test_the_second_process_dies_with_a_command_that_is_killed(tmp_path):
    busy = "import time, jtomo.cli.reporter as module; module._serve = lambda _: time.sleep(60)\n"
    status, (helper,), _ = run(busy + BEGIN + "os.kill(os.getpid(), 9)", tmp_path)
    assert status == -signal.SIGKILL
    assert has_ended(int(helper))
