"""`lattice.sample` against enumeration and closed forms."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from scipy import sparse

from jtomo import InputError, lattice

LINKS = np.array([[1, 1, 0, 1, 0], [0, 1, 1, 0, 0], [0, 0, 0, 1, 1]])
COUNTS = np.array([7, 5, 3])
TABLE = np.random.default_rng(0).normal(size=(8, 8))
LAWS = {
    "negative binomial": lambda x: (gammaln(x + 0.4) - gammaln(x + 1) - 0.2 * x).sum(),
    "power law with holes": lambda x: jnp.where(x[1] % 2 == 1, -jnp.inf, -1.5 * jnp.log1p(x).sum()),
    "not a product": lambda x: jnp.asarray(TABLE)[x[0], x[2]] - 0.3 * jnp.abs(x[1] - x[3]),
}


def assert_mean(values, expected):
    """Within 4.5 standard errors, which come from the spread between the chains."""
    means = values.mean(axis=1)
    assert (np.abs(means.mean(axis=0) - expected) <= 4.5 * means.std(axis=0, ddof=1) / len(means) ** 0.5 + 1e-9).all()


@pytest.mark.parametrize("law", LAWS)
def test_every_point_has_its_enumerated_chance(law):
    grid = np.array(list(itertools.product(range(8), repeat=5)))
    points = grid[(grid @ LINKS.T == COUNTS).all(axis=1)]
    mass = np.exp([float(LAWS[law](point)) for point in points])
    found = lattice.sample(0, LINKS, COUNTS, LAWS[law], chains=32, draws=500)
    assert found.converged and not found.warnings and found.points.shape == (32, 500, 5)
    visits = (found.points[:, :, None] == points).all(axis=-1)
    assert visits.any(axis=-1).all()
    assert_mean(visits, mass / mass.sum())


@pytest.mark.long
def test_a_sharp_law_far_along_a_long_line():
    found = lattice.sample(0, [[1, 1]], [100_000], lambda x: -((x[0] - 91_234) ** 2) / 8, draws=300)
    assert found.converged
    assert_mean((found.points[..., :1] - 91_234) ** np.array([1, 2]), [0, 4])


def test_a_narrow_ridge_that_no_basis_move_follows():
    def ridge(x):
        return -((x[0] - 3 * x[1]) ** 2) / 8 - ((x[1] - 9000) / 1000) ** 2 / 2

    found = lattice.sample(0, [[1, 1, 1]], [100_000], ridge, draws=300)
    assert found.converged
    assert_mean((found.points[..., 1:2] - 9000) ** np.array([1, 2]), [0, 1e6])


@pytest.mark.parametrize("chains", [4, 32])
def test_two_separated_modes_are_mixed_or_reported(chains):
    def modes(x):
        near, far = (-((x[:2] - jnp.array(centre)) ** 2).sum() / 18 for centre in ([9000, 70_000], [60_000, 5000]))
        return jnp.logaddexp(near + np.log(0.25), far + np.log(0.75))

    found = lattice.sample(0, [[1, 1, 1]], [100_000], modes, chains=chains, draws=500)
    in_far = found.points[..., 0] > 30_000
    assert 0 < in_far.mean() < 1
    if found.converged:
        assert abs(in_far.mean() - 0.75) < 4.5 * np.sqrt(0.75 * 0.25 / found.ess.min())
    else:
        assert "Not converged" in found.warnings[0]


def test_an_unmeasured_link_leaves_a_route_unbounded_and_large_counts_keep_their_precision():
    log_means = jnp.log(jnp.array([1.0, 3.0, 50_000.0], jnp.float32))
    incidence = sparse.csr_array([[1, 1, 0], [0, 1, 1]])
    found = lattice.sample(0, incidence, [1e5, np.nan], lambda x: (x * log_means - gammaln(x + 1)).sum(), draws=300)
    assert found.converged
    deviations = found.points - [25_000, 75_000, 50_000]
    assert_mean(deviations, 0)
    assert_mean(deviations**2, [18_750, 18_750, 50_000])


def test_a_law_with_no_finite_total_does_not_converge():
    found = lattice.sample(0, [[1]], [np.nan], lambda x: 0.0, draws=200)
    assert not found.converged and found.points.min() >= 0


def test_counts_that_fix_every_route_give_that_point():
    found = lattice.sample(0, [[1, 1], [0, 1]], [5, 2], lambda x: -x.sum(), draws=20)
    assert found.converged and (found.points == [3, 2]).all()


def test_a_small_support_is_sampled_from_a_given_start():
    def box(x):
        return jnp.where((jnp.abs(x[:3] - 20_000) <= 2).all(), 0.0, -jnp.inf)

    with pytest.raises(InputError, match="give that point as `start`"):
        lattice.sample(0, [[1, 1, 1, 1]], [100_000], box)
    found = lattice.sample(0, [[1, 1, 1, 1]], [100_000], box, draws=300, start=[20_000] * 3 + [40_000])
    assert found.converged
    assert_mean((found.points[..., :3] - 20_000) ** 2, 2)


@pytest.mark.parametrize(
    ("incidence", "counts", "law", "message"),
    [
        ([[1, 1], [1, 1], [0, 1]], [np.nan, 2, 5], jnp.sum, r"counts\[1\] = 2, counts\[2\] = 5"),
        ([[2, 2]], [5], jnp.sum, "No whole-number flows"),
        ([[1, 1]], [2.5], jnp.sum, r"counts\[0\] is 2.5"),
        ([[1, 1]], [2, 3], jnp.sum, "one count for each row"),
        ([[1, 0.5]], [2], jnp.sum, "incidence holds 0.5"),
        ([[1, 1]], [2], lambda x: -jnp.inf, "not finite at any point"),
        ([[1, 1]], [2], lambda x: x, "one number for a point"),
        ([[1, 1]], [2], lambda x: 0 if x[0] else 1, "cannot trace"),
    ],
)
def test_bad_input_is_explained(incidence, counts, law, message):
    with pytest.raises(InputError, match=message):
        lattice.sample(0, incidence, counts, law)
