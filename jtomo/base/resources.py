"""The cores, memory and GPUs that control groups, SLURM and Open MPI allow this process."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_FEWEST_XLA_THREADS = 8
# The leading zero tells our number from a user's, in child processes too.
_SPARE_THREADS = f"0{_FEWEST_XLA_THREADS}"
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# The limit, the use, and the prefix of the statistics that include child groups: in version 2, and in version 1.
_MEMORY_FILES = ("memory.max", "memory.current", ""), ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")


def cores() -> int:
    """The cores in the affinity mask, within every control group's quota and the SLURM task's share."""
    limits = [_cores_in_mask()]
    limits.append(_number("SLURM_CPUS_PER_TASK") or 0)
    for group in _groups("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                limits.append(math.ceil(quota / period))
    # No quota is written as "max" in version 2, and as -1 in version 1.
    return min(limit for limit in limits if limit > 0)


def keep_spare_xla_threads() -> None:
    """Give XLA's CPU pool at least 8 threads, unless the user has chosen a number. It holds if JAX has not yet run.

    In jaxlib 0.10, a batched LAPACK call blocks its thread until the pool has done the batch. With one thread a core, two
    such calls at once hang a machine of two cores for ever, as a `vmap` of a thousand fits soon does.
    """
    if 1 < _cores_in_mask() < _FEWEST_XLA_THREADS and "NPROC" not in os.environ:
        os.environ.setdefault("PJRT_NPROC", _SPARE_THREADS)


def drop_spare_xla_threads() -> None:
    """Undo `keep_spare_xla_threads`, but not the user's own choice."""
    if os.environ.get("PJRT_NPROC") == _SPARE_THREADS:
        del os.environ["PJRT_NPROC"]


def memory_headroom() -> float:
    """The bytes left under the tightest control group's limit. Cached files count as free, as the kernel drops them."""
    headroom = math.inf
    for group in _groups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):
                limit, used = int((group / limit_file).read_text()), 0
                with suppress(OSError, ValueError):
                    used = int((group / usage_file).read_text())
                    statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                    used -= sum(int(statistics.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
                headroom = min(headroom, max(limit - max(used, 0), 0))
    return headroom


def place_on_node() -> tuple[int, int] | None:
    """This task's rank among those that mpirun or srun started on its node, and how many they are."""
    rank, tasks = _number("OMPI_COMM_WORLD_LOCAL_RANK"), _number("OMPI_COMM_WORLD_LOCAL_SIZE")
    if rank is not None and tasks:
        return rank, tasks
    rank, node = _number("SLURM_LOCALID"), _number("SLURM_NODEID") or 0
    # "2(x3),1" is two tasks on each of three nodes, and one on the fourth.
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""))
    by_node = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    return (rank, by_node[node]) if rank is not None and node < len(by_node) else None


def local_gpus() -> list[int] | None:
    """`local_device_ids` for `jax.distributed.initialize`: empty for all that are visible, and None to let JAX choose.

    JAX would take the one GPU that has the task's rank. That idles the others, and is not there if each task sees
    only its own.
    """
    place = place_on_node()
    if place is None or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    rank, tasks = place
    listed = os.environ.get("CUDA_VISIBLE_DEVICES") or os.environ.get("ROCR_VISIBLE_DEVICES")
    if tasks == 1:
        return []
    if not listed:
        return None
    visible = len(listed.split(","))
    if visible == _number("SLURM_GPUS_PER_TASK") or visible < (_number("SLURM_GPUS_ON_NODE") or 0):
        return []
    first = rank * visible // tasks
    return list(range(first, max((rank + 1) * visible // tasks, first + 1)))


def _cores_in_mask() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _number(variable: str) -> int | None:
    """A variable's whole number, which may follow a type, as in "a100:2"."""
    text = os.environ.get(variable, "").rpartition(":")[2]
    return int(text) if text.isdecimal() else None


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of their parents, whose limits hold for it too."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        lines = ["0::/"]
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            # A container may see its own group at the root, and not at its path.
            own = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))
