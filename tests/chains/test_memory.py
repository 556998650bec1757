"""Memory, cores and GPUs under control groups and schedulers, from made-up files and variables."""

import os
from types import SimpleNamespace

import jax
import pytest

from jtomo import InputError
from jtomo.base import resources
from jtomo.chains import devices, memory
from jtomo.cli import runtime


@pytest.fixture(autouse=True)
def cgroups(tmp_path, monkeypatch):
    for name in list(os.environ):
        if name.startswith(("SLURM_", "OMPI_", "CUDA_", "ROCR_", "JAX_LOCAL")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


V2 = {"self": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": 9000, "job/memory.current": 5000}
V1 = {
    "self": "5:cpu,cpuacct:/job/step\n4:memory:/job/step\n0::/",
    "memory/job/step/memory.limit_in_bytes": 9223372036854771712,
    "memory/job/memory.limit_in_bytes": 9000,
    "memory/job/memory.usage_in_bytes": 5000,
}


@pytest.mark.parametrize(
    ("files", "free"),
    [
        (V2, 4000),
        (V2 | {"job/memory.stat": "anon 3500\nactive_file 500\ninactive_file 1000"}, 5500),
        (V2 | {"job/step/memory.max": 3000, "job/step/memory.current": 1000}, 2000),
        (V2 | {"job/memory.current": 9500}, 0),
        (V1 | {"memory/job/memory.stat": "inactive_file 7\ntotal_inactive_file 1000"}, 5000),
        ({"self": "4:memory:/docker/abc", "memory/memory.limit_in_bytes": 700}, 700),
        ({"memory.max": 800, "memory.current": 300}, 500),
    ],
)
def test_free_memory_is_the_least_that_any_group_has_left(cgroups, files, free):
    cgroups(files)
    assert memory.available() == free


def test_a_run_must_fit_in_what_is_free_on_its_devices(monkeypatch):
    gpu = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 10_000, "bytes_in_use": 4_000})
    monkeypatch.setattr(devices, "mesh_for", lambda _: SimpleNamespace(local_devices=[gpu, gpu], size=2))
    memory.check(chains=10, draws=1, draw_bytes=1, state_bytes=100)
    with pytest.raises(InputError, match="`chains=10` would fit"):
        memory.check(chains=11, draws=1, draw_bytes=1, state_bytes=100)


@pytest.mark.parametrize(
    ("files", "task", "cores"),
    [
        (V2 | {"job/cpu.max": "max 100000"}, "", 64),
        (V2 | {"job/cpu.max": "250000 100000", "job/step/cpu.max": "800000 100000"}, "", 3),
        (V1 | {"cpu,cpuacct/job/cpu.cfs_quota_us": 50000, "cpu,cpuacct/job/cpu.cfs_period_us": 100000}, "8", 1),
        (V1 | {"cpu,cpuacct/job/cpu.cfs_quota_us": -1, "cpu,cpuacct/job/cpu.cfs_period_us": 100000}, "8", 8),
        ({}, "128", 64),
    ],
)
def test_cores_are_within_the_quota_and_the_task_s_share(cgroups, monkeypatch, files, task, cores):
    cgroups(files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", task)
    assert resources.cores() == cores


SECOND_OF_TWO = {"SLURM_STEP_TASKS_PER_NODE": "2(x3),1", "SLURM_NODEID": "2", "SLURM_LOCALID": "1"}


@pytest.mark.parametrize(
    ("variables", "visible", "ids"),
    [
        (SECOND_OF_TWO | {"SLURM_NODEID": "3", "SLURM_LOCALID": "0"}, "0,1,2,3", []),
        (SECOND_OF_TWO, "4,5,6,7", [2, 3]),
        (SECOND_OF_TWO, "3", [0]),
        (SECOND_OF_TWO | {"SLURM_GPUS_PER_TASK": "a100:2"}, "2,3", []),
        (SECOND_OF_TWO | {"SLURM_GPUS_PER_TASK": "2"}, "0,1,2,3", [2, 3]),
        (SECOND_OF_TWO | {"SLURM_GPUS_ON_NODE": "4"}, "2,3", []),
        (SECOND_OF_TWO | {"JAX_LOCAL_DEVICE_IDS": "1"}, "0,1,2,3", None),
        ({"OMPI_COMM_WORLD_LOCAL_RANK": "0", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, "0,1,2,3", [0, 1]),
        ({}, "0,1", None),
    ],
)
def test_a_task_takes_its_whole_share_of_the_gpus(monkeypatch, variables, visible, ids):
    for name, value in (variables | {"CUDA_VISIBLE_DEVICES": visible}).items():
        monkeypatch.setenv(name, value)
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *arguments: calls.append(arguments))
    runtime.join_cluster(None, None, None)
    assert calls == [(None, None, None, ids)]
