"""`flows` on a network with no routes given."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jtomo.assignment.costs import LinkCosts, assumptions
from jtomo.base.count_rows import length_details, on_the_clock, span_tables
from jtomo.base.counts import Counts
from jtomo.base.errors import warning_if
from jtomo.chains import Outcome, Task
from jtomo.chains.keys import seed_of
from jtomo.flows.estimators.detector_errors import OUTLIER_WIDENING, Screened
from jtomo.flows.estimators.empirical_bayes import suspects
from jtomo.flows.roads.model import RoadModel
from jtomo.flows.roads.posterior_linearisation import find_posterior
from jtomo.flows.roads.problem import RoadProblem
from jtomo.flows.roads.tables import Summary
from jtomo.flows.verdict import judge

PRICING = "period_minutes", "toll_weight", "distance_weight"
_CAUSE = (
    "The likely cause is a network that is not the drivers': wrong capacities, times or connectors, or missing links or "
    "zones. Otherwise look for faulty detectors, or for counts in other units or from another period than the prior."
)
# Counts this many times the prior's flows, or this small a part of them, are more likely another period than growth.
_OTHER_PERIOD = 3.0


def through_equilibrium(problem: RoadProblem, task: Task) -> Outcome:
    pricing, held_out = {name: task.options[name] for name in PRICING}, task.hold_out(problem.counts)
    if pricing["period_minutes"] is None:
        pricing["period_minutes"] = problem.counts.period_minutes
    problem = replace(problem, counts=held_out.fitted)
    screened = Screened.of(problem.counts, task.options["count_error"])
    model = RoadModel.of(
        replace(problem, counts=screened.kept),
        LinkCosts.of(problem.network, **pricing),
        task.options["count_error"],
        task.clock,
        held_out.links,
    )
    with task.clock.phase("sampling"):
        found = find_posterior(model, task)
    summary = Summary(problem, found, seed_of(task.key), task.level, held_out.counts.links)
    tables, counts = summary.tables(task.options["forecast"]), model.counts

    predicted, scores = (np.where(counts.measured, values, np.nan) for values in found.posterior.left_out)
    rates = counts if not counts.uneven else Counts(counts.links, [1], model.observed[None])
    predicted, scales = predicted.clip(0) * counts.lengths[:, None], found.posterior.scales
    links = tables["link_flows"] = held_out.restore(tables["link_flows"])
    links["disagreement"] = counts.on(summary.links, abs(scores)).ravel()
    links["cross_validated"] = counts.on(summary.links, predicted).ravel()
    verdict, doubts = judge(
        counts.links,
        rates.values,
        np.where(rates.measured, found.posterior.left_out[0].clip(0), np.nan),
        model.counting @ found.of_prior.flows,
        model.demand.pairs["flow"].to_numpy(),
        summary.demand,
        cause=_CAUSE,
        scatter=float(np.linalg.norm([scales.origin_growth_sd, scales.destination_growth_sd, scales.cell_sd])),
    )
    warnings = [
        *model.warnings,
        *suspects(counts.links, found.posterior.left_out[1][None]),
        *screened.warnings,
        *doubts,
    ]
    if not model.from_a_sample:
        warnings += _other_period(tables["od_means"])
    if task.options["count_error"] == "learn" and not counts.uneven:
        outliers = counts.measured & (found.posterior.inflation > OUTLIER_WIDENING**2)
        tables["detectors"] = screened.table(counts, *found.posterior.count_errors, outliers, task.level)
    warnings += warning_if(
        not found.converged,
        f"Not converged: the estimate was still moving after round {found.rounds} of equilibria"
        + (", when it was stopped or time ran out." if task.out_of_time else ". Check the counts that disagree most."),
    )
    details = {
        "rounds": found.rounds,
        "equilibria_a_round": len(found.members),
        "gap": summary.central.gap,
        "findings": assumptions(problem.network, **pricing),
    }
    details |= verdict | held_out.details | length_details(counts, pricing["period_minutes"])
    tables |= span_tables(held_out.counts, links, held_out.links)
    return Outcome(tables, found.converged, warnings, details, on_the_clock(summary.draws(), counts))


def _other_period(od_means: pd.DataFrame) -> list[str]:
    growth = od_means["estimate"].sum() / od_means["prior"].sum()
    return warning_if(
        not 1 / _OTHER_PERIOD < growth < _OTHER_PERIOD,
        f"The counts make the demand {growth:.3g} times the prior's. Congestion is judged at the counts' level, so "
        "check that they cover the period for which the capacities hold.",
    )
