import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

from jtomo.lattice.conflict import find_conflict
from jtomo.lattice.enumeration import enumerate_points
from jtomo.lattice.fibre import Fibre
from jtomo.lattice.product import FibreProduct
from jtomo.lattice.tilt import Laws, tilt
from tests.oracles import EQUATION_15, EXAMPLE_3, solutions

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def random_system(seed, most=3):
    generator = np.random.default_rng(seed)
    rows = generator.integers(2, 6)
    matrix = generator.integers(2, size=(rows, rows + generator.integers(1, 5)))
    matrix[0, ~matrix.any(axis=0)] = 1
    return matrix, matrix @ generator.integers(most, size=matrix.shape[1]), generator


def components(points, moves):
    steps = {tuple(sign * move) for move in moves.toarray() for sign in (1, -1)}
    return csgraph.connected_components(np.array([[tuple(a - b) in steps for a in points] for b in points]))[0]


@quick
@given(st.integers(0, 10**6))
def test_enumeration_finds_every_solution(seed):
    matrix, totals, _ = random_system(seed)
    assert sorted(map(tuple, enumerate_points(matrix, totals))) == sorted(map(tuple, solutions(matrix, totals)))


@quick
@given(st.integers(0, 10**6))
def test_scheduled_moves_keep_the_totals_and_join_every_point(seed):
    matrix, totals, generator = random_system(seed, most=2)
    points = solutions(matrix, totals)
    product = FibreProduct([Fibre(sparse.csr_array(matrix), totals)])
    schedule = product.schedule(generator.random(matrix.shape[1]), 1.0, points[:1])
    moves = schedule.moves(matrix.shape[1])
    assert not (moves @ matrix.T).any()
    assert components(points, moves) == 1
    assert all(len(set(coordinates)) == len(coordinates) for coordinates in schedule.coordinates)


@quick
@given(st.integers(0, 10**6))
def test_starts_are_feasible_for_large_counts(seed):
    matrix, totals, generator = random_system(seed, most=10**8)
    start = Fibre(sparse.csr_array(matrix), totals).start(Laws(np.full(matrix.shape[1], 5e7), 2.0), generator)
    assert (start >= 0).all()
    assert (matrix @ start == totals).all()


@quick
@given(st.integers(0, 10**6))
def test_moves_generate_the_lattice_whatever_the_determinant(seed):
    """The greatest common divisor of a generating set's largest minors is 1."""
    matrix, totals, generator = random_system(seed, most=10**4)
    fibre = Fibre(sparse.csr_array(matrix), totals)
    size = matrix.shape[1]
    starts = np.array([fibre.start(Laws(np.full(size, 5e3)), generator) for _ in range(8)])
    moves = fibre.moves(generator.uniform(1e3, 1e4, size), 1.0, starts, None).main.toarray()
    rank = size - np.linalg.matrix_rank(matrix)
    choices = itertools.product(
        itertools.combinations(range(len(moves)), rank), itertools.combinations(range(size), rank)
    )
    assert np.gcd.reduce([round(np.linalg.det(moves[np.ix_(*choice)])) for choice in choices]) == 1


def test_one_basis_is_trapped_on_example_3_and_is_reported():
    totals = np.array([10, 20, 20, 10])
    product = FibreProduct([Fibre(sparse.csr_array(EXAMPLE_3), totals)])
    points = solutions(EXAMPLE_3, totals)
    fixed = product.fixed_schedule(np.arange(6.0, 0, -1))
    assert components(points, fixed.moves(6)) == len(points) == 11
    assert product.stuck(fixed, points[:1], np.ones(6, bool)).tolist() == [False, True, True, False, True, True]


def test_a_flow_that_only_whole_numbers_pin_is_not_stuck():
    product = FibreProduct([Fibre(sparse.csr_array(EQUATION_15), np.array([1, 1, 1]))])
    assert not product.stuck(product.fixed_schedule(np.ones(4)), np.array([[1, 0, 0, 1]]), np.ones(4, bool)).any()


@pytest.mark.long
@quick
@given(st.integers(0, 10**6))
def test_a_conflict_is_real_and_needs_all_its_rows(seed):
    matrix, totals, generator = random_system(seed)
    totals = totals + generator.integers(4, size=len(totals))
    conflict = find_conflict(sparse.csr_array(matrix), totals.astype(float))

    def feasible(rows):
        return len(solutions(matrix[rows][:, matrix[rows].any(axis=0)], totals[rows])) > 0

    assert (conflict is None) == feasible(np.arange(len(totals)))
    if conflict is not None:
        assert not feasible(conflict.rows)
        assert all(feasible(np.delete(conflict.rows, dropped)) for dropped in range(len(conflict.rows)))


def test_tilting_poisson_laws_is_furness():
    margins = sparse.csr_array(np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0]]))
    found = tilt(margins, np.array([40.0, 40, 60]), Laws(np.array([0.1, 0.2, 0.3, 0.4])))
    assert found.met
    assert found.mean[0] == pytest.approx(28.49, abs=0.005)
