"""What a release saved must open in every later one. The files in tests/data/format_1 are never rewritten."""

import shutil

import numpy as np
import pytest

import jtomo
from tests.oracles import DATA, EXAMPLES, read_case

SAVED = DATA / "format_1"


def test_a_saved_result_opens_whole(tmp_path):
    result = jtomo.Result.load(SAVED)
    assert (result.summary["format"], result.converged, len(result.tables)) == (1, False, 7)
    assert result["route_means"]["estimate"].to_numpy() == pytest.approx(
        result.draws["route_mean"].mean(["chain", "draw"])
    )
    jtomo.report.write_report(result, tmp_path / "report.html")
    assert "was interrupted" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_saved_checkpoint_resumes(tmp_path):
    checkpoint = shutil.copy(SAVED / "checkpoint.npz", tmp_path)
    before = jtomo.Result.load(SAVED).draws["route_mean"]
    sampling = jtomo.Sampling(chains=8, draws=16, checkpoint=checkpoint, resume=True)
    result = jtomo.flows.estimate(read_case(EXAMPLES / "flows"), prior_weight=0.5, sampling=sampling)
    assert result.draws.sizes["draw"] == 16
    assert np.array_equal(result.draws["route_mean"][:, : before.sizes["draw"]], before)
    assert np.nanmax(result["link_flows"]["geh"]) == 0
