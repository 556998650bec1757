from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from jtomo import Result, report
from jtomo.base.clock import Clock
from jtomo.base.result import summary
from jtomo.base.tables import Estimates, from_normal, link_table, parameter_table, table
from jtomo.chains.run import posterior
from jtomo.cli.printing import print_result
from jtomo.io.formats.detect import read_network
from jtomo.report import words
from jtomo.report.contents import NothingToPlot

FINDING = "Capacities are taken to hold for one hour."


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    """A square with a link each way along each side."""
    folder = tmp_path_factory.mktemp("network")
    (folder / "node.csv").write_text("node_id,x_coord,y_coord\n0,0,0\n1,900,0\n2,900,900\n3,0,900\n")
    links = [
        f"{node}{way},{node},{(node + step) % 4},true,1" for node in range(4) for way, step in (("a", 1), ("b", 3))
    ]
    (folder / "link.csv").write_text("\n".join(["link_id,from_node_id,to_node_id,directed,length", *links]))
    return read_network(folder)


def about(job, method, **details):
    options = {"level": 0.95}
    return summary(job, method, options=options, seed=None, clock=Clock(), converged=True, warnings=[], **details)


def assigned(links, draws=True, scheme=True):
    """The scheme changes the first four links by -400, 300, 20 and -5, of which the first two are clear of zero."""
    flows, changes = np.linspace(100, 2000, len(links)), np.zeros(len(links))
    changes[:4] = -400, 300, 20, -5

    def estimates(values):
        return from_normal(values, 30.0, 0.95) if draws else Estimates(values)

    tables = {
        "link_flows": table(estimates(flows), link=links).assign(time=2.5, volume_over_capacity=flows / 1100),
        "parameters": parameter_table({"total_travel_time": estimates(np.float64(2.5 * flows.sum()))}),
    }
    if scheme:
        tables["link_changes"] = table(estimates(changes), link=links).assign(
            before=flows - changes, after=flows, clear=abs(changes) > 60
        )
    return Result(tables, about("assign", "user equilibrium", gap=3e-6, findings=[FINDING]))


def page_and_print(result, folder, capsys, network=None):
    report.write_report(result, folder / "report.html", network=network)
    print_result(result, folder)
    return (folder / "report.html").read_text(encoding="utf-8"), capsys.readouterr().out


def test_a_scheme_is_mapped_and_tabled(network, tmp_path, capsys):
    page, printed = page_and_print(assigned(list(network.shapes)), tmp_path, capsys, network)
    for text in (FINDING, "the relative gap is 3e-06", "(2 clear of zero)", "-459 to -341", "volume/capacity"):
        assert text in page
        assert text in printed
    assert all(f'alt="{words.CAPTIONS[name][0]}"' in page for name in ("map", "congestion", "changes", "link_changes"))
    assert "There is no map" not in page
    assert "with seed" not in page


def test_only_clear_changes_are_coloured_and_zero_is_the_middle(network):
    result = assigned(list(network.shapes))
    grey, coloured = result.plot("changes", network=network).axes[0].collections
    assert len(grey.get_segments()) == len(network.shapes)
    assert (coloured.get_array().tolist(), coloured.norm(0)) == ([300, -400], 0.5)
    names = [label.get_text() for label in result.plot(most=2).axes[0].get_yticklabels()]
    assert names == list(network.shapes)[1::-1]
    unclear = replace(result, tables=result.tables | {"link_changes": result["link_changes"].assign(clear=False)})
    assert len(unclear.plot("changes", network=network).axes[0].collections) == 1


def test_without_coordinates_the_page_says_so_and_shows_the_busiest_links(tmp_path, capsys):
    result = assigned(list("abcde"), draws=False, scheme=False)
    page, printed = page_and_print(result, tmp_path, capsys)
    assert "There is no map" in page
    assert 'alt="Busiest links"' in page
    assert "95% interval" not in page + printed
    assert result.plot().axes[0].get_yticklabels()[0].get_text() == "e"
    with pytest.raises(NothingToPlot, match="coordinates"):
        result.plot("congestion")


def test_a_matrix_through_the_equilibrium_has_both_scores_and_no_traces(tmp_path, capsys):
    pairs = pd.DataFrame({"origin": list("AABB"), "destination": list("CDCD")})
    prior = np.array([10.0, 20, 30, 40])
    names = ("cell_sd", "route_choice_error", "trip_length_growth")
    tables = {
        "od_means": table(from_normal(1.2 * prior, 3.0, 0.95), pair=pairs).assign(prior=prior),
        "link_flows": link_table(Estimates(np.array([90.0, 7])), np.array([[100, np.nan]]), [1], ["a", "b"]),
        "parameters": parameter_table(dict.fromkeys(names, Estimates(0.1))),
    }
    scores = {"counts": 19, "percent_rmse": 12.34, "prior_percent_rmse": 21.0}
    draws = posterior({"od_mean": (["pair"], np.random.default_rng(0).random((1, 50, 4)))})
    result = Result(tables, about("flows", "equilibrium", cross_validation=scores), draws)
    page, printed = page_and_print(result, tmp_path, capsys)
    assert all("12.3% of the mean count, against 21.0% for the prior" in text for text in (page, printed))
    assert all(words.PARAMETERS[name][:30] in page.replace("&#39;", "'") for name in names)
    with pytest.raises(NothingToPlot, match="no traces"):
        result.plot("traces")
