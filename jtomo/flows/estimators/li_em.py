"""The method `em`: Li's estimation, reconstruction and prediction, exact on the parts of a network that are small."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, special
from scipy.sparse import csgraph

from jtomo.base.errors import check_choice, option, warning_if
from jtomo.base.tables import Estimates, from_gamma
from jtomo.flows.estimators.li_normal import MOST_STEPS, normal_mode
from jtomo.flows.estimators.map import Laplace, first_guess
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.likelihood.incidence import Incidence
from jtomo.flows.model import FlowModel
from jtomo.flows.tables import Fit, parameters_at_mode, predictive
from jtomo.flows.task import FlowTask
from jtomo.lattice.basis import independent_rows
from jtomo.lattice.enumeration import enumerate_points
from jtomo.lattice.tilt import tilt

_MOST_POINTS, _MOST_ROUTES = 50_000, 30


def posterior_mode(task: FlowTask) -> Fit:
    model = task.model
    hyper = task.hyper
    level = task.level
    form = task.options["reconstruction"]
    check_choice("reconstruction", form, ("posterior", "entropy", "least-squares"))
    incidence = model.problem.routes.incidence(model.counts.links)
    counts = model.counts.values
    weight, centre = 1 / hyper.around.excess, hyper.around.centre
    shape = weight * centre
    mean = model.shared_out(first_guess(model, hyper), centre)
    # The intervals surround the expected flows, since the most probable ones can be zero without being certain.
    laplace = Laplace.of(model, hyper, mean.copy(), _reconstruct(model, "entropy", mean, weight))
    mode = np.maximum(shape - 1, 0) / weight
    approximate = laplace.mean_variance()
    variance = approximate.copy()
    left = ~model.unseen
    converged = hyper.converged
    flows = _reconstruct(model, form, centre if model.periods == 1 else mean, weight)

    with task.clock.phase("sampling"):
        for routes, listed in _small_parts(incidence, counts):
            mode[routes], settled = _exact_mode(listed, shape[routes], weight[routes])
            left[routes], converged = False, converged and settled
            if model.periods == 1 and not model.grows:
                # Lemma 3 and equation 10.
                points, shapes, rates = listed[0], shape[routes], weight[routes]
                chances = special.softmax(
                    (special.gammaln(points + shapes) - special.gammaln(points + 1) - points * np.log1p(rates)).sum(
                        axis=1
                    )
                )
                expected = chances @ points
                mean[routes] = (shapes + expected) / (1 + rates)
                variance[routes] = (shapes + expected + chances @ (points - expected) ** 2) / (1 + rates) ** 2
                if form == "posterior":
                    flows[0, routes] = points[chances.argmax()]
        if left.any():
            links = incidence[:, left].sum(axis=1) > 0
            part = Incidence.of(incidence[links][:, left])
            mode[left], settled = normal_mode(part, counts[:, links], shape[left], weight[left])
            converged = converged and bool(settled)

    def means(sums: sparse.csr_array) -> Estimates:
        spread = laplace.mean_variance(sums) + sums.power(2) @ (variance - approximate)
        return from_gamma(sums @ mean, spread, level)._replace(estimate=sums @ mode)

    zeros = int((mode == 0).sum())
    warnings = warning_if(not converged, f"Not converged: EM was still moving after {MOST_STEPS:,} steps.")
    warnings += warning_if(
        zeros,
        f"{zeros:,} routes have a prior shape under 1 and their mode at zero. For their means, use "
        f"{option('method', 'mcmc')} or map.",
    )
    return Fit(
        means=means,
        flows=lambda sums: laplace.flow_estimates(sums, level)._replace(estimate=(sums @ flows.T).T),
        forecast=predictive(mean, variance, 0, level)._replace(estimate=np.floor(mode + 1e-6)),
        parameters=parameters_at_mode(model, hyper, level),
        converged=converged,
        warnings=warnings,
        details={"routes_by_normal_approximation": int(left.sum())},
    )


def _small_parts(incidence: sparse.csr_array, counts: np.ndarray) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """The sets of routes that share no counter with the rest, and whose solutions can be listed in every period.

    A route that no counter saw in a period has −1 there.
    """
    part_of = csgraph.connected_components(sparse.block_array([[None, incidence], [incidence.T, None]]))[1]
    link_parts, route_parts = np.split(part_of, [incidence.shape[0]])
    for part in np.unique(link_parts):
        routes, listed = np.flatnonzero(route_parts == part), []
        if len(routes) > _MOST_ROUTES or (np.nan_to_num(counts[:, link_parts == part]) % 1).any():
            continue
        for period in counts:
            links = (link_parts == part) & ~np.isnan(period)
            matrix = incidence[links][:, routes]
            seen = matrix.sum(axis=0) > 0
            points = enumerate_points(matrix[:, seen], period[links], _MOST_POINTS // len(counts))
            if points is None or not len(points):
                break
            listed.append(np.full((len(points), len(routes)), -1))
            listed[-1][:, seen] = points
        else:
            yield routes, listed


def _exact_mode(
    listed: list[Int[np.ndarray, "point route"]], shape: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, bool]:
    """EM (equation 7) with the exact E-step."""
    flows = [np.maximum(points, 0).astype(float) for points in listed]
    factorials = [special.gammaln(points + 1).sum(axis=1) for points in flows]
    means = shape / weight
    exposure = weight + sum(points[0] >= 0 for points in listed)
    for _ in range(MOST_STEPS):
        logs = np.log(np.maximum(means, 1e-200))
        expected = sum(
            special.softmax(points @ logs - own) @ points for points, own in zip(flows, factorials, strict=True)
        )
        means, before = np.maximum(expected + shape - 1, 0) / exposure, means
        if np.allclose(means, before, rtol=1e-9, atol=1e-9):
            return means, True
    return means, False


def _reconstruct(
    model: FlowModel, form: str, centre: np.ndarray, weight: np.ndarray
) -> Float[np.ndarray, "period route"]:
    """Section 5.2: equation 15, its entropy form (16), or its least-squares form (17)."""
    if form == "least-squares":
        grouped = [
            _least_squares(model.incidence[seen], counts[seen], model.grouped(centre))
            for counts, seen in zip(model.counts.values, model.counts.measured, strict=True)
        ]
    else:
        posterior = form == "posterior" and model.periods == 1
        # Equation 15 has shape − 1 where a mean has the shape, which must stay positive.
        centre = np.maximum(centre - 1 / weight, centre / 10) if posterior else centre
        grouped = System(model).centres(
            model.grouped(centre), posterior * model.grouped(centre / weight) / model.grouped(centre), 0
        )
    return np.array([model.shared_out(flows, centre) for flows in grouped])


class _Rectified(NamedTuple):
    """Normal laws with their means as variances, whose tilted means are held at zero where they would be negative."""

    centre: Float[np.ndarray, " group"]

    def variance(self, at: Float[np.ndarray, " group"]) -> Float[np.ndarray, " group"]:
        return np.where(at > 0, 1, 1e-4) * self.centre

    def tilted(self, tilt: Float[np.ndarray, " group"]) -> tuple[np.ndarray, np.ndarray]:
        factor = np.maximum(1 + tilt, 0)
        return self.centre * factor, self.centre * (factor**2 - 1) / 2


def _least_squares(incidence: sparse.csr_array, counts: np.ndarray, centre: np.ndarray) -> Float[np.ndarray, " group"]:
    """Equation 17 under x ≥ 0."""
    rows = independent_rows(incidence)
    return tilt(incidence[rows], counts[rows], _Rectified(centre), steps=200).mean
