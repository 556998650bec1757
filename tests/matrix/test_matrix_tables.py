"""Seeded properties of the set-up on the host: feasibility, support, first tables and the basis of cycles."""

import numpy as np
import pytest
from scipy import optimize

from jtomo import InputError
from jtomo.matrix import MatrixProblem
from jtomo.matrix.margins import settle
from jtomo.matrix.mcmc.cycles import cycle_basis
from jtomo.matrix.mcmc.feasible_tables import rounded, support_of


def margin_sums(rows, columns):
    return np.r_[np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))]


@pytest.mark.parametrize("seed", range(30))
def test_feasibility_and_support_agree_with_linear_programs(seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers(2, 6, 2)
    allowed = generator.random(shape) < 0.65
    departures, arrivals = (generator.multinomial(9, np.full(size, 1 / size)) for size in shape)
    problem = MatrixProblem.from_arrays(departures, arrivals)
    bounds = [(0, 9 * free) for free in allowed.ravel()]
    most = [
        optimize.linprog(-unit, A_eq=margin_sums(*shape), b_eq=np.r_[departures, arrivals], bounds=bounds).fun
        for unit in np.eye(allowed.size)
    ]
    if most[0] is None:
        with pytest.raises(InputError, match=r"trips (depart from|arrive at) zone"):
            settle(problem, allowed, None)
        return
    support = support_of(settle(problem, allowed, None).table, allowed)
    np.testing.assert_array_equal(support.ravel(), np.array(most) < -0.5)
    table = rounded(3 * generator.random(shape), support, departures, arrivals, generator)
    assert table.min() >= 0 and not table[~allowed].any()
    np.testing.assert_array_equal(margin_sums(*shape) @ table.ravel(), np.r_[departures, arrivals])


@pytest.mark.parametrize("seed", range(12))
def test_cycles_are_a_lattice_basis(seed):
    generator = np.random.default_rng(seed)
    shape = generator.integers(1, 16, 2)
    support = generator.random(shape) < generator.uniform(0.2, 1.2)
    support[0, 0] = True
    moves = cycle_basis(generator.lognormal(0, 3 * (seed % 2), shape), support, generator).toarray()
    sums = margin_sums(*shape)
    assert not (sums @ moves.T).any() and not moves[:, ~support.ravel()].any()
    assert len(moves) == support.sum() - np.linalg.matrix_rank(sums[:, support.ravel()])
    # If moves can be peeled off one by one, each by a pair that no other holds, they are triangular with unit pivots.
    while len(moves):
        alone = (np.abs(moves[:, np.abs(moves).sum(axis=0) == 1]) == 1).any(axis=1)
        assert alone.any()
        moves = moves[~alone]


@pytest.mark.parametrize("seed", range(20))
def test_rounding_keeps_the_sum_and_each_group_of_zones_in_balance(seed):
    generator = np.random.default_rng(seed)
    group = generator.integers(0, 3, 9)
    allowed = group[:, None] == group
    trips = generator.gamma(2, size=(9, 9)) * allowed
    table, warnings = settle(MatrixProblem.from_arrays(trips.sum(axis=1), trips.sum(axis=0)), allowed, None)
    assert table.sum() == round(trips.sum()) and "rounded" in warnings[0]
    assert np.abs(margin_sums(9, 9) @ (table - trips).ravel()).max() < 1
