"""The command's contract: files, exit status and messages."""

import json
import subprocess
import sys
from importlib.metadata import version

import arviz
import numpy as np
import pandas as pd
import pytest

from tests.oracles import EXAMPLES

ROUTES = "route,origin,destination,links\nx,A,B,a\ny,A,C,a b\nz,B,C,b c\n"
REGENT_ROAD = [f"--{name}={EXAMPLES / 'flows' / name}.csv" for name in ("routes", "counts", "prior")]


def test_help_does_not_import_jax():
    code = "import sys; from jtomo.cli import app; app(['flows', '--help'], standalone_mode=False)"
    code += "; print(sorted({'jax', 'numpy'} & set(sys.modules)))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--prior-weight" in printed
    assert printed.endswith("[]\n")


@pytest.mark.long
def test_flows_writes_the_files_of_the_interface(command, tmp_path):
    status, printed, _ = command("demo", "flows")
    out = tmp_path / "jtomo-results"
    keys = {
        "route_means": ["route"],
        "od_means": ["origin", "destination"],
        "route_flows": ["period", "route"],
        "od_flows": ["period", "origin", "destination"],
        "link_flows": ["period", "link"],
        "forecast": ["step", "route"],
        "parameters": ["parameter"],
    }
    assert (status, "Converged" in printed) == (0, True)
    for name, columns in keys.items():
        assert list(pd.read_csv(out / f"{name}.csv"))[: len(columns) + 4] == [
            *columns,
            "estimate",
            "sd",
            "lower",
            "upper",
        ]
    summary = json.loads((out / "summary.json").read_text())
    draws = arviz.from_netcdf(out / "draws.nc").posterior
    assert (summary["format"], summary["method"], summary["converged"], summary["seed"]) == (1, "mcmc", True, 0)
    assert list(summary["seconds"]) == ["setup", "compile", "warmup", "sampling", "total"]
    assert draws["route_flow"].dims == ("chain", "draw", "period", "route")
    assert arviz.rhat(draws["route_mean"].to_numpy()[..., 15]) < 1.01
    assert (out / "inputs/flows/counts.csv").read_text() == (EXAMPLES / "flows/counts.csv").read_text()

    # Another command in the same folder leaves the result whole, and the same seed gives the same result.
    before = (out / "route_flows.csv").read_bytes()
    assert command("check", *REGENT_ROAD)[0] == 0
    assert json.loads((out / "summary.json").read_text()) == summary
    assert command("flows", *REGENT_ROAD, "--prior-weight=0.5", "--quiet", "--out=again") == (0, "", "")
    assert (tmp_path / "again/route_flows.csv").read_bytes() == before

    status, _, errors = command("flows", *REGENT_ROAD, "--prior-weight=0.5", "--max-seconds=0.001", "--out=late")
    assert (status, "The worst: route r" in errors) == (3, True)
    assert json.loads((tmp_path / "late/summary.json").read_text())["converged"] is False
    assert command("flows", *REGENT_ROAD, "--prior-weight=0.5", "--resume", "--out=late")[0] == 0
    assert (tmp_path / "late/route_flows.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        ("link,cars\na,1", [], "counts.csv, row 1: there is no column `count`"),
        ("link,count\na,5\nq,2", [], "counts.csv, row 3: traffic was counted on link q, which no route uses"),
        (
            "link,count\na,9\nb,4\nc,7",
            [],
            "rows 3, 4: no route flows can give the counts on links b (4), c (7). They conflict by 3",
        ),
        ("link,count\na,9\nb,4\nc,7", ["--method=map"], "--count-error"),
        ("link,count\na,2.5", [], "row 2: an exact count must be a whole number"),
        ("link,count\na,5", ["--prior-weight=-1"], "Give a positive number"),
        ("link,count\na,5", ["--count-error=5"], "such as 0.05"),
        ("link,count\na,5", ["--level=95"], "0.95"),
        ("link,count\na,5", ["--chains=0"], "1 or more"),
        ("link,count\na,5", ["--method=moments"], "two periods"),
        ("link,count\na,5", ["--method=em", "--count-error=0.1"], "needs exact counts"),
        ("link,count\na,5", ["--chains=100000000", "--draws=100000"], "GB of memory"),
        ("link,count\na,5", ["--geojson"], "Give --network"),
        ("link,count\na,5", ["--prior=missing.csv"], "missing.csv: no such file"),
    ],
)
def test_bad_input_gets_one_message_and_nothing_is_written(command, write, tmp_path, counts, options, message):
    status, printed, errors = command(
        "flows", "--routes", write("routes.csv", ROUTES), "--counts", write("counts.csv", counts), *options
    )
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert not (tmp_path / "jtomo-results").exists()


def test_counts_that_only_fractions_could_meet_are_refused(command, write):
    routes = write("routes.csv", "route,origin,destination,links\nx,1,3,a b\ny,2,1,b c\nz,3,2,c a\n")
    status, _, errors = command(
        "flows", "--routes", routes, "--counts", write("counts.csv", "link,count\na,101\nb,101\nc,101")
    )
    assert status == 2
    assert "no whole-number route flows can give the counts on links a (101), b (101), c (101)" in errors


def test_an_output_never_overwrites_an_input(command, write):
    counts = write("link_flows.csv", "link,count\na,5\n")
    status, _, errors = command("flows", "--routes", write("routes.csv", ROUTES), "--counts", counts, "--out", ".")
    assert (status, "would be overwritten" in errors, counts.read_text()) == (2, True, "link,count\na,5\n")


def test_a_network_reaches_a_report_in_two_commands(command, write, tmp_path):
    write("net/node.csv", "node_id,zone_id,x_coord,y_coord\n1,1,0,50\n2,,0.1,50\n3,2,0.2,50.1\n")
    write("net/link.csv", "link_id,from_node_id,to_node_id,length\n<b>,1,2,1\n$y$,2,3,1\nz,1,3,2.2\n")
    write("net/demand.csv", "o_zone_id,d_zone_id,volume\n1,2,500\n")
    write("net/measurement.csv", "from_node_id,to_node_id,count\n1,2,400.5\n2,3,380\n1,3,200\n")
    assert command("routes", "--network=net", "--out=.")[0] == 0
    options = ["--network=net", "--method=map", "--count-error=0.05", "--holdout=<b>", "--omx", "--geojson", "--out=."]
    status, printed, _ = command("flows", "--routes=routes.csv", "--counts=net", "--prior=prior.csv", *options)
    assert (status, "Held out link <b>: the RMSE is" in printed) == (0, True)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("<h2>Map</h2>", "held out", "Change from the prior"))
    assert np.isclose(pd.read_csv(tmp_path / "od_means.csv")["estimate"].item(), 580, rtol=0.03)
    assert all((tmp_path / name).exists() for name in ("routes.csv", "prior.csv", "matrix.omx", "links.geojson"))


@pytest.mark.parametrize("method", ["em", "mle", "moments"])
def test_every_method_reaches_a_report(command, write, tmp_path, method):
    counts = write("counts.csv", "period,a,b,c\n1,9,7,3\n2,12,8,5\n3,7,9,4\n")
    assert command("flows", "--routes", write("routes.csv", ROUTES), "--counts", counts, "--method", method)[0] == 0
    assert "Largest flows" in (tmp_path / "jtomo-results/report.html").read_text(encoding="utf-8")
    status, _, errors = command("matrix", "--totals", EXAMPLES / "matrix/totals.csv", "--method=furness", "--omx")
    assert (status, "held a result of `jtomo flows`" in errors) == (0, True)


def test_dynamic_is_judged_on_a_held_out_link(command, write, tmp_path):
    counts = write("counts.csv", "period,a,b,c\n1,9,7,3\n2,12,8,5\n3,7,9,4\n")
    assert (
        command("dynamic", "--routes", write("routes.csv", ROUTES), "--counts", counts, "--holdout=c", "--omx")[0] == 0
    )
    held_out = pd.read_csv(tmp_path / "jtomo-results/link_flows.csv").query("held_out")
    assert held_out["count"].tolist() == [3, 5, 4]
    assert (held_out["sd"] > 0).all()


def test_a_users_own_file_is_kept_and_an_earlier_result_is_not(command, write, tmp_path):
    network, mine = EXAMPLES / "network/town_net.tntp", write("routes.csv", "my own")
    assert "kept as routes.csv.1.bak" in command("routes", "--network", network, "--out=.")[2]
    assert ((tmp_path / "routes.csv.1.bak").read_text(), mine.read_text()[:5]) == ("my own", "route")
    assert command("check", "--routes=routes.csv", "--counts", EXAMPLES / "network/town_flow.tntp", "--out=.")[0] == 0
    assert "kept as" not in command("routes", "--network", network, "--per-pair=1", "--out=.")[2]
    assert len(list(tmp_path.glob("*.bak"))) == 1


def test_the_version_and_a_file_that_is_no_network(command):
    assert command("--version")[:2] == (0, f"jtomo {version('jtomo')}\n")
    assert "not a TNTP network" in command("routes", "--network", EXAMPLES / "network/town_trips.tntp")[2]
