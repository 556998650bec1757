import errno
import json
import os

import arviz
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from jtomo import InputError, Result
from jtomo.base.clock import Clock
from jtomo.base.result import summary
from jtomo.base.tables import Estimates, from_draws, table
from jtomo.chains.run import posterior

IDS = ["007", "7", "NA", "", '=HYPERLINK("x")', "'=quoted", "@a", "+1", "-2+3", "-24337240#6", "a,b\nc", "Zürich"]


def result(name="route_means", job="flows", with_draws=True):
    values = np.random.default_rng(0).random((2, 5, len(IDS)))
    frame = table(from_draws(values, 0.9)._replace(sd=np.nan), route=IDS).assign(
        identified=np.arange(len(IDS)) % 2 == 0
    )
    about = summary(
        job, "mcmc", options={"level": 0.9}, seed=0, clock=Clock(), converged=True, warnings=["é"], max_rhat=np.inf
    )
    draws = posterior({"route_mean": (["route"], values)}, route=IDS) if with_draws else None
    return Result({name: frame, "empty": table(Estimates(np.zeros(0)), step=np.zeros(0, int))}, about, draws)


def test_a_result_comes_back_whole(tmp_path):
    (saved := result()).save(tmp_path)
    loaded = Result.load(tmp_path)
    for name, frame in saved.tables.items():
        pd.testing.assert_frame_equal(loaded[name], frame, check_exact=True, check_dtype=False)
    xr.testing.assert_equal(loaded.draws, saved.draws)
    assert loaded.summary == saved.summary | {"max_rhat": None}
    assert arviz.from_netcdf(tmp_path / "draws.nc").posterior["route"].to_numpy().tolist() == IDS


def test_no_id_becomes_a_formula_and_a_sumo_edge_keeps_its_sign(tmp_path):
    result().save(tmp_path)
    written = pd.read_csv(tmp_path / "route_means.csv", dtype=str, keep_default_na=False)["route"]
    assert written[written.str.match("[=@+-]")].tolist() == ["-24337240#6"]
    assert written[:3].tolist() == IDS[:3]


def test_only_the_same_jobs_stale_files_are_removed(tmp_path):
    result("first").save(tmp_path)
    result("second", with_draws=False).save(tmp_path)
    result("third", job="times", with_draws=False).save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["empty.csv", "second.csv", "summary.json", "third.csv"]


def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    result().save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        result("other").save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_newer_format_or_a_broken_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a whole jtomo result"):
        Result.load(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(InputError, match="newer jtomo"):
        Result.load(tmp_path)


def test_intervals_from_draws_are_order_statistics():
    found = from_draws(np.random.default_rng(0).permutation(1000).reshape(10, 100), 0.95)
    assert (found.estimate, found.lower, found.upper) == (499.5, 25, 974)
