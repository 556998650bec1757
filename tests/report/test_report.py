import re

import numpy as np
import pandas as pd
import pytest

from jtomo import Result, report
from jtomo.base.clock import Clock
from jtomo.base.result import summary
from jtomo.base.tables import Estimates, from_normal, link_table, parameter_table, table
from jtomo.chains.run import posterior
from jtomo.report.contents import NothingToPlot
from jtomo.report.figures import figures


def result_of(origins, destinations, periods=(1,), converged=True):
    pairs = pd.DataFrame({"origin": origins, "destination": destinations})
    generator = np.random.default_rng(0)
    prior = generator.gamma(2, 20, len(pairs))
    routes = list(pairs["origin"] + pairs["destination"])
    means = from_normal(2 * prior + 1, 3.0, 0.95)
    counts = np.tile([100.0, 100, 400, np.nan], (len(periods), 1))
    links = link_table(Estimates(np.array([100.0, 130, 340, 7])), counts, periods, list("abcd"))
    tables = {
        "od_means": table(means, pair=pairs).assign(prior=prior),
        "route_flows": table(means, period=periods, route=routes),
        "forecast": table(means, step=[1], route=routes),
        "link_flows": links.assign(held_out=links["link"] == "c"),
        "parameters": parameter_table({"prior_weight": Estimates(0.5)}),
    }
    about = summary(
        "flows", "mcmc", options={"level": 0.95}, seed=0, clock=Clock(), converged=converged, warnings=origins[:1]
    )
    return Result(
        tables, about, posterior({"route_mean": (["route"], generator.random((4, 8, len(routes))))}, route=routes)
    )


def test_geh_is_taken_on_hourly_flows():
    """A gap of 30 on 100 has a GEH of 2.8, and twice that when the periods are quarter hours."""
    hourly, quarters = (
        report.count_statistics(result_of(["A"], ["B"], periods))
        for periods in ([1], ["2025-01-01 08:00", "2025-01-01 08:15"])
    )
    assert hourly.to_numpy().tolist() == [
        ["fitted", 2, 1, pytest.approx(30 / 2**0.5)],
        ["held out", 1, 1, pytest.approx(15)],
    ]
    assert quarters["geh_under_5"].tolist() == [0.5, 0]


def test_the_change_from_the_prior_is_a_least_squares_line():
    pairs = report.prior_statistics(result_of(list("AABB"), list("CDCD"))).set_index("values")
    assert pairs.loc["OD pairs", ["slope", "intercept", "r_squared"]].tolist() == pytest.approx([2, 1, 1])
    assert pairs.loc["origin totals", "intercept"] == pytest.approx(2)


def test_ids_stay_text_and_failure_comes_first(tmp_path):
    report.write_report(
        result_of(["<script>alert(1)</script>", r"$\bad{$"], ["北京", "B"], converged=False), tmp_path / "report.html"
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert page.index("NOT converged") < page.index("&lt;script&gt;") < page.index("<img")
    assert not re.search(r'(?:src|href)="(?!data:)', page)
    assert all(f"<dt>{term}</dt>" in page for term in ("GEH", "%RMSE", "R²", "OD", "sd"))


def test_the_page_is_small_at_100_000_routes(tmp_path):
    zones = np.arange(100_000)
    report.write_report(
        result_of((zones // 320).astype(str).tolist(), [f"z{zone}" for zone in zones % 320]), tmp_path / "report.html"
    )
    assert 1e5 < (tmp_path / "report.html").stat().st_size < 5e6


def test_no_label_is_clipped_and_no_figure_is_empty():
    result = result_of(
        ["A very long name for one zone " * 3, "B"], ["C", "D"], ["2025-01-01 08:00", "2025-01-01 09:00"]
    )
    drawn = []
    for name in figures():
        try:
            figure = result.plot(name)
        except NothingToPlot:
            continue
        figure.draw_without_rendering()
        box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
        assert (box.x0 > -0.01, box.x1 < width + 0.01, box.y0 > -0.01, box.y1 < height + 0.01) == (True,) * 4, name
        assert all(axes.has_data() for axes in figure.axes)
        drawn.append(name)
    assert drawn == ["estimates", "series", "matrix", "counts", "prior", "traces"]
    assert result.plot().axes[0].get_xlabel() == "mean flow per period"
    assert len(result.plot(most=1).axes[0].get_yticks()) == 1
