"""A simulation study of 1,000 MAP fits as one `vmap`, and every pure function's `vmap` beside `lax.map`."""

import argparse
import time
from functools import partial

import jax
import numpy as np

import jtomo
from benchmarks.common import quickest, show, timed
from jtomo.flows import FlowProblem, fit_map, simulate
from tests.oracles import EXAMPLE_3
from tests.pure.test_every_function import CASES

FITS, LOOPED, BATCH = 1000, 40, 64


def study() -> None:
    prior, keys = np.array([40.0, 30, 90, 20, 50, 60]), jax.random.split(jax.random.key(0), FITS)
    counts = np.asarray(jax.vmap(lambda key: simulate(key, EXAMPLE_3, prior).counts)(keys))
    first, at_once = timed(partial(jax.jit(jax.vmap(lambda counts: fit_map(EXAMPLE_3, counts, prior, 0.5))), counts))
    seconds = []
    for one in counts[: LOOPED + 1]:
        began = time.perf_counter()
        jtomo.flows.estimate(FlowProblem.from_arrays(EXAMPLE_3, one, prior), method="map", prior_weight=0.5)
        seconds.append(time.perf_counter() - began)
    loop = FITS * float(np.median(seconds[1:]))
    row = {
        "vmap s": at_once,
        "compile s": first - at_once,
        f"loop s, from {LOOPED}": loop,
        "times as fast": loop / at_once,
    }
    show(f"{FITS:,} MAP fits", [row])


def every_function() -> None:
    rows = []
    for name, case in CASES.items():
        function, array, _ = case()
        cases = np.multiply.outer(np.linspace(1, 1.02, BATCH), array)
        runs = {"vmap": jax.vmap(function), "lax.map": partial(jax.lax.map, function)}
        seconds = quickest({how: partial(jax.jit(run), cases) for how, run in runs.items()}, 5)
        rows.append({"function": name} | seconds | {"ratio": seconds["vmap"] / seconds["lax.map"]})
    show(f"Seconds for {BATCH} small cases", rows)


PARTS = {"study": study, "functions": every_function}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of: {', '.join(PARTS)}")
    with jax.enable_x64(True):
        for part in parser.parse_args().parts or PARTS:
            PARTS[part]()
