"""How many draws to keep, and whether a run fits in memory."""

import math
from contextlib import suppress
from pathlib import Path

import jax
import psutil
from jaxtyping import PyTree

from jtomo.base.errors import InputError

# A run without a set number of draws keeps at most this many bytes, or more where that is too few for an interval.
_USUAL_BYTES, _MOST_BYTES = 2**26, 2**29
_FEWEST_TO_CONVERGE, _FEWEST_DRAWS, _MOST_DRAWS = 512, 2048, 32768
_BLOCK_BYTES, _MOST_SLOTS = 2**24, 64
# Kept draws are copied to be joined, summarised and written; a state has working copies inside a step.
_DRAW_COPIES, _STATE_COPIES = 4, 12


def size_of(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def capacity(draw_bytes: float, chains: int) -> int:
    """The most draws to hold for each chain, a multiple of 16, given the size of one chain's draw."""
    enough = min(_FEWEST_DRAWS, _MOST_BYTES / draw_bytes)
    total = min(max(_USUAL_BYTES / draw_bytes, enough), _MOST_DRAWS)
    return 16 * min(max(round(total / chains / 16), math.ceil(_FEWEST_TO_CONVERGE / chains / 16)), 128)


def slots(draw_bytes: float, chains: int) -> int:
    """How many draws one block may return."""
    return int(min(max(_BLOCK_BYTES // (draw_bytes * chains), 1), _MOST_SLOTS))


def available() -> int:
    """The bytes free on this host, or under its control group's limit."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        free = min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return free


def check(*, chains: int, draws: int, draw_bytes: float, state_bytes: float) -> None:
    """Refuse a run that cannot fit, and say what would. Sizes are for one chain."""
    working = _STATE_COPIES * state_bytes
    kept = _DRAW_COPIES * draw_bytes
    free = available()
    needed = chains * (working + draws * kept)
    most_chains = free // (working + draws * kept)
    on_device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf) * jax.device_count()
    if chains * working > on_device:
        needed = chains * working
        free = on_device
        most_chains = min(most_chains, on_device // working)
    if needed <= free:
        return
    most_draws = (free / chains - working) // kept
    fits = [f"--{name} {int(most)}" for name, most in (("chains", most_chains), ("draws", most_draws)) if most >= 1]
    remedy = f"At most {' or '.join(fits)} would fit." if fits else "Ask for fewer chains and fewer draws."
    raise InputError(
        f"{chains:,} chains of {draws:,} draws need about {needed / 1e9:,.1f} GB of memory, "
        f"and {free / 1e9:,.1f} GB is free. {remedy}"
    )
