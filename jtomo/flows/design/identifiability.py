"""What a set of counts can and cannot tell, without sampling."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import optimize, sparse

from jtomo.base.clock import Clock
from jtomo.base.count_rows import length_details
from jtomo.base.errors import InputError, id_list, listing, option
from jtomo.base.linear import determined
from jtomo.base.result import Result, summary
from jtomo.chains.job import job
from jtomo.flows.design.findings import findings
from jtomo.flows.design.sensor_placement import next_counts
from jtomo.flows.estimators.identified_groups import identified
from jtomo.flows.likelihood.across_periods import system_of
from jtomo.flows.likelihood.constraints import System
from jtomo.flows.model import FlowModel
from jtomo.flows.problem import FlowProblem
from jtomo.lattice.basis import swap_space
from jtomo.lattice.fibre import Fibre
from jtomo.lattice.tilt import Laws

_MOST_CONFLICTS = 3


@job
def check(problem: FlowProblem, *, links: Sequence[str] = (), suggestions: int = 5) -> Result:
    """Findings in plain words (`summary["findings"]`), with the tables behind them. Counts are taken as exact.

    Args:
        problem: Routes, counts and perhaps a prior, which weighs the advice on what to count next.
        links: Links whose users to list, by pair.
        suggestions: How many further counts to suggest.

    Returns:
        The tables `check_counts`, `check_routes`, `fixed_flows`, `link_pairs` and `next_counts`.
    """
    clock, routes, links = Clock(), problem.routes, id_list(links)
    if unknown := {link for link, passed in zip(links, routes.passed(links), strict=True) if not passed}:
        raise InputError(f"No route uses link {listing(sorted(unknown))}. Give {option('link')} an id from the routes.")
    totals = problem.counts.totals
    counts = replace(problem.counts, sd=None, totals=totals and replace(totals, sd=np.full(len(totals), np.nan)))
    used = routes.passed(counts.links)
    model = FlowModel.of(replace(problem, counts=counts.only(used)), prior_weight=1.0, uneven=True)
    system, counted = system_of(model), model.period_counts.links
    link_of = np.arange(len(counted)) if model.spans is None else model.spans.link_of
    conflicts = _conflicts(system)
    fixed = _fixed_flows(system, [where for where, _ in conflicts])
    periods, places = np.nonzero(~np.isnan(fixed))
    in_conflict = np.zeros(len(counted), bool)
    for where, _ in conflicts:
        in_conflict[link_of[where.any(axis=0)]] = True
    ids = np.array(routes.ids, object)
    tables = {
        "check_counts": pd.DataFrame(
            {"link": counted, "redundant": _redundant(system.shifted()), "in_conflict": in_conflict}
        ),
        "check_routes": pd.DataFrame(
            {
                "route": ids,
                "seen": ~model.unseen,
                "distinct": identified(model),
                "group": np.where(model.unseen, 0, model.group_of + 1),
            }
        ),
        "fixed_flows": pd.DataFrame(
            {"period": np.array(counts.periods)[periods], "route": ids[places], "flow": fixed[periods, places]}
        ),
        "link_pairs": _users(model, links),
        "next_counts": next_counts(model, suggestions),
    }
    said = list(findings(tables, [words for _, words in conflicts], counts.only(~used).links, len(model.labels)))
    options = {"links": list(links), "suggestions": suggestions}
    about = summary(
        "check", "exact", options=options, seed=None, clock=clock, converged=True, warnings=problem.notes, findings=said
    )
    return Result(tables, about | length_details(counts))


def _conflicts(system: System) -> list[tuple[Bool[np.ndarray, "period link"], str]]:
    """Conflicts that share no count: a few in the first period that has any, and one in each other."""
    found = []
    model = system.model
    for period in range(system.parts):
        values = model.counts.values[period if model.spans is None else (0, model.blocks[period][1])]
        whole = not (np.nan_to_num(values) % 1).any()
        rest = system
        while (conflict := rest.conflict(period, whole)) is not None:
            found.append(conflict)
            if len(found) >= _MOST_CONFLICTS:
                break
            counts = rest.model.counts
            rest = system_of(
                replace(rest.model, counts=replace(counts, values=np.where(conflict[0], np.nan, counts.values)))
            )
    return found


def _redundant(incidence: sparse.csr_array) -> Bool[np.ndarray, " link"]:
    values, vectors = np.linalg.eigh((incidence @ incidence.T).toarray().astype(float))
    span = vectors[:, values > 1e-10 * values.max()]
    links = np.arange(len(values))
    return ~np.isin(links, swap_space(sparse.csc_array(span.T), links))


def _fixed_flows(system: System, conflicts: list[np.ndarray]) -> Float[np.ndarray, "period route"]:
    """The flows that have one possible value, and NaN for the others."""
    model = system.model
    fixed = np.full((len(model.labels), model.groups + 1), np.nan)
    sizes = np.bincount(model.group_of)[model.group_of]
    for part, fibre in enumerate(system.product.fibres):
        periods, counts = (part, part) if model.spans is None else (model.blocks[part][0], (0, model.blocks[part][1]))
        if not any(where[counts].any() for where in conflicts):
            means = np.resize(model.grouped(model.prior), fibre.matrix.shape[1])
            fixed[periods, :-1] = _pinned(fibre, means).reshape(fixed[periods, :-1].shape)
    # Routes that share a group are free unless the group is empty.
    return np.where((sizes == 1) | (fixed[:, model.group_of] == 0), fixed[:, model.group_of], np.nan)


def _pinned(fibre: Fibre, means: np.ndarray) -> Float[np.ndarray, " group"]:
    centre = fibre.centre(Laws(np.full(len(means), means.mean())))
    matrix = fibre.matrix
    if not (fibre.totals % 1).any() and (points := fibre.listed_points()) is not None:
        return np.where((points == points[0]).all(axis=0) & (matrix.sum(axis=0) > 0), points[0], np.nan)
    # Flows that the counts squeeze to zero fall away in the centre, and linear programs confirm it.
    empty = (centre < 1e-4) & (matrix.sum(axis=0) > 0)
    while (empty & fibre.live).any():
        found = optimize.linprog(-1.0 * empty, A_eq=matrix, b_eq=fibre.totals)
        if found.x is None or not (risen := empty & (found.x > 1e-6)).any():
            break
        empty &= ~risen
    return np.where(empty, 0, np.where(determined(matrix.multiply(~empty[None])), centre.round(4), np.nan))


def _users(model: FlowModel, links: Sequence[str]) -> pd.DataFrame:
    """The pairs that use each link, with the share of the pair's prior flow that does."""
    routes = model.problem.routes
    pairs = model.problem.routes.pair_incidence()
    crossing = sparse.coo_array(
        routes.incidence(list(dict.fromkeys(links))).sign().multiply(model.prior[None]) @ pairs.T
    )
    users = routes.pairs.iloc[crossing.col].assign(share=crossing.data / (pairs @ model.prior)[crossing.col])
    users.insert(0, "link", np.array(list(dict.fromkeys(links)), object)[crossing.row])
    return users.iloc[np.lexsort((crossing.col, -crossing.data, crossing.row))].reset_index(drop=True)
