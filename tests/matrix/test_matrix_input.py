"""Reading the matrix job's tables, refusing bad ones, and the command."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jtomo
from tests.oracles import run_command

TOTALS = "zone,departures,arrivals\n007,10,5\n7,20,20\nNA,5,10\n"
COSTS = "from,007,7,NA\n007,1,2,3\n7,2,1,2\nNA,3,2,1\n"
PAIRS = "origin,destination,{}\n"


@pytest.fixture
def furness(write):
    def run(options=None, **files):
        paths = {name: write(f"{name}.csv", text) for name, text in ({"totals": TOTALS} | files).items()}
        return jtomo.matrix.estimate(jtomo.read_matrix(**paths), **({"method": "furness"} | (options or {})))

    return run


def square(result):
    return result["od_flows"]["estimate"].to_numpy().reshape(3, 3)


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"totals": TOTALS.replace("5,10", "5,17")}, {}, r"totals.csv: .* 35 and .* 42.*`balance="),
        ({"totals": TOTALS + "7,1,1\n"}, {}, "rows 3, 5: zone 7 is given twice"),
        ({"totals": TOTALS.replace("20,20", "-20,20")}, {}, "row 3: .* negative"),
        ({"totals": "zone,departures,arrivals\na,0,0\n"}, {}, "add up to 0 trips"),
        ({"totals": "zone,departures,arrivals\na,3,0\n"}, {"balance": "mean"}, "all zero"),
        (
            {"costs": PAIRS.format("cost") + "007,7,1\n7,8,1\n"},
            {},
            "costs.csv, row 3: the destination '8' is not a zone",
        ),
        (
            {"costs": COSTS.replace("7,2,1,2", "7,2,inf,2")},
            {},
            "row 3: 20 trips depart from zone 7, .* 007, NA, where 15",
        ),
        ({"costs": COSTS.replace("NA,3,2,1\n", "")}, {}, "row 4: 5 trips depart from zone NA, .* no zone"),
        ({"survey": PAIRS.format("trips") + "7,7,1\n7,7,2\n"}, {}, "rows 2, 3: the pair from 7 to 7 is given twice"),
        ({"lengths": "upper,trips\n2,5\n"}, {}, "Give `costs`"),
        ({"costs": COSTS, "lengths": "upper,trips\n600,5\n1200,9\n"}, {}, "lengths.csv, row 3: .* same unit"),
        ({}, {"beta": 0.1}, "Give `costs`"),
        ({"costs": COSTS}, {"beta": np.nan}, "finite"),
        ({"costs": COSTS}, {"beta": 2, "deterrence": "power"}, "`alpha`"),
        ({"costs": COSTS.replace("007,1", "007,0")}, {"alpha": 2}, "positive costs, unlike those from 007 to 007"),
        ({"costs": COSTS}, {"model": "fixed", "method": "mcmc"}, "Give `beta` or `survey`"),
        ({"costs": COSTS}, {"model": "gravity", "method": "mcmc", "beta": 0.1}, "learns beta"),
        ({}, {"proportions": np.eye(3)}, "positive for every pair"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_remedy(furness, files, options, message):
    with pytest.raises(jtomo.InputError, match=message):
        furness(options, **files)


@pytest.mark.parametrize(("balance", "total"), [("departures", 35), ("arrivals", 43), ("mean", 39)])
def test_balance_keeps_the_chosen_sum(furness, balance, total):
    result = furness({"balance": balance}, totals=TOTALS.replace("5,10", "5,18"))
    assert square(result).sum() == pytest.approx(total)
    assert np.abs(square(result).sum(axis=1) - np.array([10, 20, 5]) * total / 35).max() < 1
    assert "scaled to balance" in result.warnings[0]


@pytest.mark.long
@pytest.mark.parametrize(
    ("files", "options", "warning"),
    [
        ({"costs": COSTS}, {}, "Totals cannot tell the deterrence"),
        ({"costs": COSTS.replace("3,2,1", "9999,2,1")}, {"beta": 0.1}, "write inf"),
        ({"costs": COSTS.replace("3,2,1", "inf,2,1"), "survey": COSTS}, {}, "3 surveyed trips .* forbid: NA to 007"),
        ({"costs": COSTS, "survey": COSTS}, {"beta": 0.1}, "`survey` was not used"),
        ({"costs": COSTS, "lengths": "upper,trips\n2,4\n1,9\n"}, {}, "bands end at 2"),
        ({"survey": COSTS.replace("3,2,1", "3.5,2,1")}, {"model": "dirichlet"}, "`survey_weight`"),
    ],
)
def test_doubtful_input_is_reported(furness, files, options, warning):
    result = furness(options, **files)
    assert pd.Series(result.warnings).str.contains(warning).any()
    np.testing.assert_allclose(square(result).sum(axis=0), [5, 20, 10])


@pytest.mark.long
def test_the_command_keeps_ids_empty_zones_and_forbidden_pairs(write, tmp_path):
    totals = write("totals.csv", TOTALS + "void,0,0\n")
    costs = write("costs.csv", COSTS.replace("3,2,1", "inf,2,1"))
    done = run_command("matrix", "--totals", totals, "--costs", costs, "--beta", 0.5, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "out/summary.json").read_text())["max_rhat"] < 1.01
    trips = xr.load_dataset(tmp_path / "out/draws.nc", group="posterior")["trips"]
    assert trips.dims == ("chain", "draw", "origin", "destination")
    assert (trips.sum("destination") == [10, 20, 5, 0]).all() and (trips.sum("origin") == [5, 20, 10, 0]).all()
    flows = jtomo.Result.load(tmp_path / "out")["od_flows"].set_index(["origin", "destination"])
    assert len(flows) == 16 and flows.notna().all(axis=None)
    assert not flows.loc["NA", "007"].any() and not flows.loc["void"].any(axis=None)
