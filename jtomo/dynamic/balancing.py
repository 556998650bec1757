"""Flows that are not negative and that meet the exact counts, and what to say when there are none."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph

from jtomo.base.errors import InputError, listing, option
from jtomo.dynamic.data.series import Series
from jtomo.lattice.conflict import find_conflict
from jtomo.lattice.tilt import Laws, tilt


def balance(series: Series, flows: Float[np.ndarray, "period route"]) -> Float[np.ndarray, "period route"]:
    """The flows nearest in entropy to these positive ones that agree with the survey and the exact counts."""
    balanced = np.where(series.surveyed, series.survey, flows).ravel()
    for rows, cells, matrix in _blocks(series):
        balanced[cells] = _meet(matrix, series.counts.flat[rows], balanced[cells], series.surveyed.flat[cells])[0]
    return balanced.reshape(flows.shape)


def reconcile(series: Series) -> Series:
    """Refuse exact counts that contradict each other. Where only the survey contradicts them, it gives way."""
    survey = series.survey.copy()
    routes = series.survey.shape[1]
    start = np.where(series.surveyed, survey, series.typical_flow).ravel()
    changed = set()
    for rows, cells, matrix in _blocks(series):
        counts, surveyed = series.counts.flat[rows], series.surveyed.flat[cells]
        if _meet(matrix, counts, start[cells], surveyed)[1]:
            continue
        flows, met = _meet(matrix, counts, np.maximum(start[cells], series.least_flow / 10), np.zeros_like(surveyed))
        if not met and (conflict := find_conflict(matrix, counts, whole=False)):
            raise _contradiction(series, rows[conflict.rows], conflict.change)
        survey.flat[cells[surveyed]] = flows[surveyed]
        changed.update(cells[surveyed] // routes)
    if not changed:
        return series
    warning = (
        f"The survey disagrees with the exact counts, by up to {np.nanmax(np.abs(survey - series.survey)):,.4g} on a "
        f"route, in period {listing(series.timeline.labels(np.array(sorted(changed))))}. It was scaled to meet them. "
        f"If the counts are at fault, give {option('count_error')}."
    )
    return replace(series, survey=survey, warnings=[*series.warnings, warning])


def _blocks(series: Series) -> Iterator[tuple[Int[np.ndarray, " row"], Int[np.ndarray, " cell"], sparse.csr_array]]:
    """The exact counts and their cells, in runs of periods that no lag ties to any other."""
    rows = np.flatnonzero(series.exact)
    periods, links = series.counts.shape
    routes = series.survey.shape[1]
    exact = series.crossings[rows]
    row, cell = exact.nonzero()
    ties = sparse.coo_array((np.ones(len(row)), (rows[row] // links, cell // routes)), shape=(periods, periods))
    block_of = csgraph.connected_components(ties, directed=False)[1][rows // links]
    for block in np.unique(block_of):
        matrix = exact[np.flatnonzero(block_of == block)]
        cells, columns = np.unique(matrix.indices, return_inverse=True)
        shape = matrix.shape[0], len(cells)
        yield rows[block_of == block], cells, sparse.csr_array((matrix.data, columns, matrix.indptr), shape=shape)


def _meet(
    matrix: sparse.csr_array, counts: np.ndarray, flows: np.ndarray, fixed: np.ndarray
) -> tuple[np.ndarray, bool]:
    """Tilt the flows that are not fixed, and say whether they then meet the counts."""
    tolerance = 1e-9 * counts.max()
    left = counts - matrix @ (flows * fixed)
    free = ~fixed & (matrix.T @ (left <= 1e-12 * counts) == 0)
    flows, rows = flows * (fixed | free), matrix @ free > 0
    if (np.abs(left[~rows]) > tolerance).any() or not rows.any():
        return flows, bool((np.abs(left) <= tolerance).all())
    # Tilting has absolute tolerances, so it gets flows of one size whatever their units.
    unit = left.max() / 1e4
    flows[free] = unit * tilt(matrix[rows][:, free], left[rows] / unit, Laws(flows[free] / unit)).mean
    return flows, bool((np.abs(counts - matrix @ flows) <= tolerance).all())


def _contradiction(series: Series, rows: Int[np.ndarray, " row"], change: float) -> InputError:
    periods, links = np.divmod(rows, series.counts.shape[1])
    labels = series.timeline.labels(periods)
    names = [[*series.links, *series.total_links][link] for link in links]
    return series.problem.counts.source.error(
        zip(labels, names, strict=True),
        f"no flows can give the counts on link {listing(dict.fromkeys(names))} in period "
        f"{listing(dict.fromkeys(labels))}: they disagree by {change:,.6g}. Correct them, check the routes and lags, "
        f"or allow for errors with {option('count_error', 0.05)}.",
    )
