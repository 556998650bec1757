"""Turns, sums, zone totals and uneven spans through the equilibrium, against the routes of an assignment."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import jtomo
from jtomo.assignment import LinkCosts, assign
from jtomo.base.clock import Clock
from jtomo.base.counts import Counts
from jtomo.flows.roads.model import RoadModel
from tests.flows.test_roads import study


def test_turns_sums_and_zone_totals_are_fitted_and_reported():
    problem, truth, flows, _ = study(0)
    demand = problem.prior.assign(flow=truth)
    routes = assign(problem.network, demand)["routes"].merge(demand)
    turns = {}
    for path, flow in zip(routes["links"].str.split(), routes["flow"] * routes["share"], strict=True):
        for turn in map(">".join, pairwise(path)):
            turns[turn] = turns.get(turn, 0) + flow
    counts = dict(sorted(turns.items(), key=lambda item: -item[1])[:30])
    zone, links = demand["origin"].iloc[0], problem.network.links
    counts |= {f"from:{zone}": truth[demand["origin"] == zone].sum(), "all": truth.sum()}
    counts |= {f"to:{zone}": truth[demand["destination"] == zone].sum(), f"{links[0]}+{links[1]}": flows[:2].sum()}
    given = Counts([*counts, f"{links[0]}+nowhere"], [1], np.array([[*counts.values(), 5]]))
    held = next(iter(counts))
    result = jtomo.flows.estimate(replace(problem, counts=given), count_error=0.01, holdout=[held])

    table = result["link_flows"].set_index("link")
    assert result.converged
    assert (table["geh"][list(counts)].drop(held) < 5).all()
    assert table["held_out"][held] and abs(table["estimate"][held] - counts[held]) < 4 * table["sd"][held]
    assert table["estimate"]["all"] == pytest.approx(result["od_means"]["estimate"].sum(), rel=0.03)
    assert table["estimate"][f"{links[0]}+{links[1]}"] == pytest.approx(table["estimate"][list(links[:2])].sum())
    assert any("nowhere" in warning for warning in result.warnings)


def test_uneven_spans_give_flows_per_shortest_span():
    problem, *_ = study(0)
    a, b = problem.network.links[:2]
    rows = [(a, 0, 3600, 400), (a, 0, 900, 130), (b, 0, 900, 50), (b, 900, 1800, 70), (b, 3600, 3900, 20)]
    problem = replace(problem, counts=Counts.from_spans(*zip(*rows, strict=True)))
    model = RoadModel.of(problem, LinkCosts.of(problem.network), 0.0, Clock())
    assert model.observed == pytest.approx([100, 60])
    result = jtomo.flows.estimate(problem, count_error=0.01)
    assert result.summary["period_minutes"] == 15
    assert result["count_totals"]["geh"][0] < 5
    flows = result["link_flows"].query("link == @b")["estimate"].to_numpy()
    assert flows[-1] == pytest.approx(flows[0] / 3)
