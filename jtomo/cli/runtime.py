"""The global JAX settings, which only the command may change: devices, hosts and the compilation cache."""

import os
from pathlib import Path
from typing import Any

import jax

from jtomo.base import resources
from jtomo.base.errors import InputError

# Every core has chains of its own, so splitting one operation between cores would only add waiting. The samplers' loops
# are short and already vectorised: unrolling them takes a third of the compile time, and wide vectors suit them.
_XLA_FLAGS = (
    "--xla_disable_hlo_passes=cpu-parallel-task-assigner",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling",
    "--xla_cpu_prefer_vector_width=512",
)


def use_all_cores(factorises: bool = True) -> None:
    """One CPU device for each core that this process may use, unless the user has chosen a number.

    Work that never `factorises` a matrix in JAX needs no spare threads, which would take a third of the cores' time.
    """
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not factorises:
        resources.drop_spare_xla_threads()
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        try:
            jax.config.update("jax_num_cpu_devices", resources.cores())
        except RuntimeError:
            return  # JAX is already running, so this is a program that called the command, and it has chosen.
        os.environ.setdefault("XLA_FLAGS", " ".join(_XLA_FLAGS))


def use_compilation_cache() -> None:
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser()) / "jtomo"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def join_cluster(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Join the other processes: those named here, or else those that SLURM or MPI started."""
    given = [value is not None for value in (coordinator, processes, process_id)]
    if any(given) and not all(given):
        raise InputError(
            "--coordinator, --processes and --process-id go together. Give all three, or only --distributed."
        )
    # JAX would listen on every interface. A coordinator that is named is bound to that address alone.
    named: dict[str, Any] = (
        {"coordinator_bind_address": coordinator, "cluster_detection_method": "deactivate"} if coordinator else {}
    )
    # JAX's preemption service would take SIGTERM for itself, and the run would go on until it was killed.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(coordinator, processes, process_id, resources.local_gpus(), **named)
    except ValueError as error:
        raise InputError(
            f"--distributed found no SLURM or MPI job ({error}). Start it with srun or mpirun, "
            "or give --coordinator, --processes and --process-id."
        ) from error
