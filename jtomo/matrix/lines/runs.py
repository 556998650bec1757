"""A line's matrix as the sum of its runs' matrices, each of which meets that run's own totals."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int
from scipy import special

from jtomo.base.errors import InputError, option, warning_if
from jtomo.chains import Task
from jtomo.chains.diagnostics import MAX_RHAT, MIN_ESS
from jtomo.chains.kept_draws import diagnose_draws
from jtomo.chains.keys import host_generator
from jtomo.matrix.lines.pattern import Pattern
from jtomo.matrix.mcmc.feasible_tables import fill
from jtomo.matrix.mcmc.init import model_of
from jtomo.matrix.options import ModelOptions
from jtomo.matrix.point.fit import fit_point
from jtomo.matrix.region import Region
from jtomo.matrix.totals.reconcile import Totals

_CHAINS, _BATCH, _WARMUP, _SWEEPS, _PAIRINGS = 4, 128, 8, 12, 48
_LEAST = 1e-6


def pattern_of(task: Task, region: Region, options: ModelOptions, totals: Totals, served: Bool) -> Pattern:
    """The model's matrix for the sums, updated by the runs unless the model holds its proportions fixed."""
    smoothed = options.model == "hierarchical" and (region.survey is not None or region.lengths is not None)
    if smoothed and task.options["method"] == "mcmc":
        base = model_of(region, options, task.key).expected
    else:
        base = fit_point(region, replace(options, concentration=options.concentration + 1)).trips
    base = np.maximum(region.expand(base), _LEAST * base.max()) * np.isfinite(np.asarray(region.problem.costs))
    base *= np.outer(*np.split(totals.any(axis=0), 2))
    if options.model in ("fixed", "gravity"):
        return Pattern.known(base)
    return Pattern.learn(base, totals, served, 0 * base if region.survey is None else region.expand(region.survey))


class Riders:
    """Every rider of every run. Two riders of a run swap destinations by a heat bath, which keeps its totals."""

    def __init__(self, totals: Totals, allowed: np.ndarray, rng: np.random.Generator) -> None:
        self.stops, self.rng = len(allowed), rng
        cells = [np.repeat(np.arange(allowed.size), self._table(run, allowed).ravel()) for run in totals]
        sizes = np.array([len(run) for run in cells])
        self.run = np.repeat(np.arange(len(cells)), sizes)
        origins, self.first = np.divmod(np.concatenate(cells), self.stops)
        self.rows = origins * self.stops
        place = np.arange(len(self.run)) - (sizes.cumsum() - sizes)[self.run]
        self.leaders = np.flatnonzero((place % 2 == 0) & (place + 1 < sizes[self.run]))
        self.pairings = [self._pairing() for _ in range(_PAIRINGS)]

    def step(self, destinations: Int[np.ndarray, " rider"], weights: np.ndarray) -> np.ndarray:
        """Sweep in place, and give the matrix."""
        logs = np.log(weights, out=np.full(weights.shape, -np.inf), where=weights > 0).astype(np.float32).ravel()
        self.pairings[self.rng.integers(_PAIRINGS)] = self._pairing()
        for number in self.rng.integers(_PAIRINGS, size=_SWEEPS):
            one, other, row, other_row = self.pairings[number]
            here, there = destinations[one], destinations[other]
            gain = logs[row + there] + logs[other_row + here] - logs[row + here] - logs[other_row + there]
            shift = (there - here) * (self.rng.random(len(gain), np.float32) < special.expit(gain))
            destinations[one], destinations[other] = here + shift, there - shift
        return np.bincount(self.rows + destinations, minlength=weights.size).reshape(weights.shape).astype(np.int32)

    def _pairing(self) -> tuple[np.ndarray, ...]:
        order = np.argsort(self.run + self.rng.random(len(self.run)))
        one, other = order[self.leaders], order[self.leaders + 1]
        return one, other, self.rows[one], self.rows[other]

    def _table(self, totals: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Rounding the running sums with one offset makes the totals whole, and leaves no load negative."""
        sums = np.round(totals.reshape(2, -1).cumsum(axis=1), 5) + self.rng.uniform(0.01, 0.99)
        on, off = np.diff(np.floor(sums).astype(np.int64), prepend=0)
        table = fill(np.zeros(allowed.shape, np.int64), allowed, on, off)
        if table.sum() < on.sum() and not (totals % 1).any():
            raise InputError(
                f"A run's counts need a pair that the costs forbid. Allow more pairs, or give {option('total_error')}."
            )
        return table


def sample_runs(task: Task, pattern: Pattern, totals: Totals) -> tuple[dict[str, np.ndarray], list[str], dict]:
    """Draws, the reasons not to trust them, and the summary's details. Each step draws the pattern afresh."""
    rng, wanted = host_generator(task.key, 4), task.sampling.draws
    riders = Riders(totals, pattern.base > 0, rng)
    chains = np.tile(riders.first, (task.sampling.chains or _CHAINS, 1))
    trips, scatters = [], []

    def step() -> tuple[list[np.ndarray], list[float]]:
        drawn = [pattern.draw(rng) for _ in chains]
        return [riders.step(chain, law[0]) for chain, law in zip(chains, drawn, strict=True)], [s for _, s in drawn]

    with task.clock.phase("warmup"):
        for _ in range(_WARMUP):
            step()
    with task.clock.phase("sampling"):
        while True:
            for _ in range((task.sampling.thin or 1) - 1):
                step()
            tables, scatter = step()
            trips.append(tables)
            scatters.append(scatter)
            last = len(trips) == wanted or (len(trips) >= 4 and task.out_of_time)
            if last or (not wanted and len(trips) % _BATCH == 0):
                kept = np.swapaxes(trips, 0, 1)
                found = diagnose_draws(kept.reshape(*kept.shape[:2], -1))
                if last or found.passed:
                    break
    doubts = warning_if(
        not found.passed,
        f"Not converged: R-hat must be under {MAX_RHAT} and ESS over {MIN_ESS} everywhere. Allow more "
        f"{option('draws' if wanted else 'max_seconds')}, or use {option('method', 'furness')}.",
    )
    details = {"max_rhat": found.max_rhat, "min_ess": min(found.min_ess, len(chains) * len(trips))}
    draws = {"trips": kept} | ({"scatter": np.transpose(scatters)} if pattern.means else {})
    return draws, doubts, details | {"chains": len(chains), "draws": len(trips)}
