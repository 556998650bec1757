"""Lines, runs and noisy totals, against enumeration and closed forms."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import jtomo
from jtomo.matrix.totals.reconcile import learn_error, margins_of, reconcile

RUNS = [([3, 2, 2, 0], [0, 1, 2, 4]), ([2, 3, 0, 0], [0, 0, 3, 2])]
WEIGHTS = np.array([[1, 1, 4, 1], [1, 1, 1, 2], [1, 1, 1, 1], [1, 1, 1, 1.0]])


def counts(runs):
    rows = [
        (run, stop, stop, *pair) for run, sides in enumerate(runs) for stop, pair in enumerate(zip(*sides, strict=True))
    ]
    return pd.DataFrame(rows, columns=["run", "stop", "stop_sequence", "boardings", "alightings"])


def enumerated(on, off):
    """Each pair's mean and variance over every table."""
    tables = np.zeros((5**6, 4, 4))
    tables[:, *np.triu_indices(4, 1)] = list(itertools.product(range(5), repeat=6))
    tables = tables[(margins_of(tables) == [*on, *off]).all(axis=1)]
    chances = special.softmax((tables * np.log(WEIGHTS) - special.gammaln(tables + 1)).sum(axis=(1, 2)))
    mean = np.tensordot(chances, tables, 1)
    return mean, np.tensordot(chances, (tables - mean) ** 2, 1)


@pytest.mark.parametrize("runs", [RUNS[:1], RUNS], ids=["one run", "two runs"])
def test_the_sampler_matches_enumeration(runs):
    result = jtomo.matrix.estimate(jtomo.read_matrix(counts(runs)), model="fixed", proportions=WEIGHTS)
    mean, variance = np.sum([enumerated(*run) for run in runs], axis=0).reshape(2, -1)
    errors = 4 * np.sqrt(variance / result.summary["min_ess"]) + 1e-6
    assert result.converged
    assert (np.abs(result["od_flows"]["estimate"] - mean) < errors).all()
    assert (np.abs(result["od_flows"]["sd"] - np.sqrt(variance)) < errors).all()


@pytest.mark.parametrize("model", ["hierarchical", "fixed", "dirichlet", "gravity"])
def test_runs_say_more_than_their_sums(model):
    problem = jtomo.read_matrix(counts([([9, 0, 0, 0], [0, 0, 9, 0]), ([0, 9, 0, 0], [0, 0, 0, 9])]))
    for method in ("mcmc", "furness"):
        flows = jtomo.matrix.estimate(problem, model=model, method=method)["od_flows"]["estimate"]
        assert flows[[2, 3, 6, 7]].tolist() == pytest.approx([9, 0, 0, 9], abs=1e-3)


def test_miscounts_give_loads_the_sd_of_least_squares():
    problem = jtomo.read_matrix(counts([([1000, 0], [0, 1040])] * 2))
    loads = jtomo.matrix.estimate(problem, total_error=0.05)["loads"]
    assert loads["estimate"][0] == pytest.approx(2038, abs=4 * 51 / 20)
    assert loads["sd"][0] == pytest.approx(2038 * 0.05 / 2, rel=4 / np.sqrt(2 * 400))


def test_any_counts_are_reconciled_and_their_error_is_learned():
    rng = np.random.default_rng(0)
    seed = np.triu(np.ones((6, 6)), 1)
    true = margins_of(seed * rng.gamma(2, 50, (300, 6, 6)))
    assert margins_of(reconcile(seed, true, 0)) == pytest.approx(true, abs=1e-4)
    noisy = true * (1 + 0.08 * rng.standard_normal(true.shape))
    assert np.median(learn_error(seed, noisy)) == pytest.approx(0.08, rel=4 / np.sqrt(600))


def test_unknown_arrivals_are_sampled_and_exact_departures_kept():
    problem = jtomo.matrix.MatrixProblem.from_arrays([100, 50], [np.nan, np.nan], survey=[[10, 40], [30, 20]])
    trips = jtomo.matrix.estimate(problem, model="fixed").draws["trips"].to_numpy()
    assert (trips.sum(axis=3) == [100, 50]).all()
    assert trips.sum(axis=2).std(axis=(0, 1)).min() > 5
