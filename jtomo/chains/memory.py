"""How many draws to keep, and whether a run fits in memory."""

import math

import jax
import psutil
from jaxtyping import PyTree

from jtomo.base import resources
from jtomo.base.errors import InputError, option
from jtomo.chains import devices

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
    """The bytes that this process may still take. With several it is their least, so that all decide alike."""
    free = min(psutil.virtual_memory().available, resources.memory_headroom())
    if jax.process_count() > 1 and (place := resources.place_on_node()):
        # Every task of a node gathers all the draws.
        free /= place[1]
    return int(-devices.largest(-free)[0])


def _on_devices(chains: int) -> float:
    """The bytes free on the devices that would share the chains, which get equal parts. A CPU reports no limit."""
    mesh = devices.mesh_for(chains)
    reports = [device.memory_stats() or {} for device in mesh.local_devices]
    least = min(report.get("bytes_limit", math.inf) - report.get("bytes_in_use", 0) for report in reports)
    return -devices.largest(-least)[0] * mesh.size


def check(*, chains: int, draws: int, draw_bytes: float, state_bytes: float) -> None:
    """Refuse a run that cannot fit, and say what would. Sizes are for one chain."""
    working = _STATE_COPIES * state_bytes
    kept = _DRAW_COPIES * draw_bytes
    free = available()
    needed = chains * (working + draws * kept)
    most_chains = free // (working + draws * kept)
    on_device = _on_devices(chains)
    if chains * working > on_device:
        needed = chains * working
        free = on_device
        most_chains = min(most_chains, on_device // working)
    if needed <= free:
        return
    most_draws = (free / chains - working) // kept
    fits = [option(name, int(most)) for name, most in (("chains", most_chains), ("draws", most_draws)) if most >= 1]
    remedy = f"At most {' or '.join(fits)} would fit." if fits else "Ask for fewer chains and fewer draws."
    raise InputError(
        f"{chains:,} chains of {draws:,} draws need about {needed / 1e9:,.1f} GB of memory, "
        f"and {free / 1e9:,.1f} GB is free. {remedy}"
    )
