"""The same draws on one device, on four, on two processes, under any kind of key, and after a signal."""

import os
import signal
import socket
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

from jtomo import Result
from jtomo.chains import Task
from tests.oracles import EXAMPLES

FLOWS = ["flows", *(f"--{name}={EXAMPLES / 'flows' / name}.csv" for name in ("routes", "counts", "prior"))]
SETTINGS = ["--chains=10", "--draws=200", "--seed=3", "--quiet"]


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")

    def start_command(out, devices, *options, code="from jtomo.cli import main; main()"):
        environment = os.environ | {
            "JAX_NUM_CPU_DEVICES": str(devices),
            "XDG_CACHE_HOME": str(cache),
            "JAX_PLATFORMS": "cpu",
            "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
        }
        return subprocess.Popen(
            [sys.executable, "-c", code, *FLOWS, *SETTINGS, f"--out={out}", *options], env=environment
        )

    return start_command


def finished(out, *processes):
    try:
        assert all(process.wait(400) in (0, 3) for process in processes)
    finally:
        for process in processes:
            process.kill()
    return Result.load(out)


@pytest.fixture(scope="module")
def on_one_device(start, tmp_path_factory):
    return finished(out := tmp_path_factory.mktemp("one"), start(out, 1))


def assert_same_draws(result, expected):
    assert np.array_equal(result.draws["route_flow"], expected.draws["route_flow"])
    assert np.allclose(result.draws["route_mean"], expected.draws["route_mean"], rtol=1e-3, atol=1e-6)
    assert result.summary["max_rhat"] == pytest.approx(expected.summary["max_rhat"], rel=1e-4)


@pytest.mark.long
def test_four_devices(start, tmp_path, on_one_device):
    result = finished(tmp_path, start(tmp_path, 4))
    assert (on_one_device.summary["devices"], result.summary["devices"]) == (1, 4)
    assert_same_draws(result, on_one_device)


def pair_of_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--processes=2"]


@pytest.mark.long
def test_two_processes(start, tmp_path, on_one_device):
    cluster = pair_of_processes()
    result = finished(
        tmp_path / "0", *(start(tmp_path / str(rank), 1, *cluster, f"--process-id={rank}") for rank in (0, 1))
    )
    assert result.summary["devices"] == 2
    assert not (tmp_path / "1").exists()
    assert_same_draws(result, on_one_device)


@pytest.mark.long
def test_resuming_after_a_kill(start, tmp_path, on_one_device):
    # The victim takes short blocks and saves often, so that the kill falls in the middle of the run.
    hurried = (
        "from jtomo.chains import driver, ensemble; driver._SECONDS_BETWEEN_CHECKPOINTS = ensemble._SECONDS_A_BLOCK = 0"
    )
    victim = start(tmp_path, 1, "--resume", code=f"{hurried}; from jtomo.cli import main; main()")
    while victim.poll() is None and not (tmp_path / "checkpoint.npz").exists():
        time.sleep(0.01)
    time.sleep(0.2)
    victim.kill()
    victim.wait()
    assert not (tmp_path / "summary.json").exists()
    assert finished(tmp_path, start(tmp_path, 1, "--resume")).draws.equals(on_one_device.draws)
    assert not (tmp_path / "checkpoint.npz").exists()


@pytest.mark.long
def test_sigterm_to_one_of_two_processes_stops_both_with_results(start, tmp_path):
    endless = *pair_of_processes(), "--draws=200000"
    processes = [start(tmp_path, 1, *endless, f"--process-id={rank}") for rank in (0, 1)]
    while processes[0].poll() is None and not (tmp_path / "checkpoint.npz").exists():
        time.sleep(0.01)
    processes[1].terminate()
    result = finished(tmp_path, *processes)
    assert [process.returncode for process in processes] == [3, 3]
    assert "interrupted" in " ".join(result.warnings) and (tmp_path / "checkpoint.npz").exists()


def test_a_signal_before_any_work_ends_the_command_quietly(start, tmp_path, capfd):
    early = "from jtomo.cli import main, session; session.Session._protect = lambda *_: signal.raise_signal(15)"
    assert start(tmp_path, 1, code=f"import signal; {early}; main()").wait(400) == 3
    assert capfd.readouterr().err.startswith("Stopped before") and not list(tmp_path.iterdir())


@pytest.mark.long
@pytest.mark.parametrize(("method", "number"), [("map", signal.SIGINT), ("gibbs", signal.SIGTERM)])
def test_a_signal_during_set_up_leaves_results_and_keeps_the_earlier_ones(command, monkeypatch, method, number):
    job = "dynamic", *(f"--{name}={EXAMPLES / 'dynamic' / name}.csv" for name in ("routes", "counts")), "--out=out"
    assert command(*job, "--chains=2")[0] == 0
    earlier, hold_out, handler = Result.load("out"), Task.hold_out, signal.getsignal(number)
    monkeypatch.setattr(Task, "hold_out", lambda *arguments: signal.raise_signal(number) or hold_out(*arguments))
    status, _, errors = command(*job, "--chains=2", f"--method={method}")
    assert status == 3 and "A signal interrupted" in errors and not Result.load("out").converged
    assert Result.load("out/before_interruption_1")["route_flows"].equals(earlier["route_flows"])
    assert signal.getsignal(number) == handler


@pytest.mark.long
@pytest.mark.parametrize(("kind", "method"), [("rbg", []), ("unsafe_rbg", ["--method=nuts"])])
def test_the_default_kind_of_key_changes_no_draw(command, kind, method):
    job = *FLOWS, "--chains=2", "--draws=5", *method
    command(*job, "--out=usual")
    with jax.default_prng_impl(kind):
        command(*job, "--out=other")
    assert Result.load("other").draws.equals(Result.load("usual").draws)
