"""What a release saved must open in every later one. The files in tests/data/format_* are never rewritten.

Each sampler's folder holds the result and the checkpoint of a run below, interrupted after some of its draws.
"""

import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jtomo
from tests.oracles import DATA, EXAMPLES, read_case, z_scores

SAVED = DATA / "format_1"
SERIES = jtomo.dynamic.DynamicProblem.from_arrays([[1, 1], [0, 1]], [[9, 7], [12, 8], [7, np.nan]], [[2, 7]])
MARGINS = jtomo.matrix.MatrixProblem.from_arrays([50, 30], [20, 25, 35], [[1, 4, 7], [5, 2, 3]], [[7, 0, 1], [2, 9, 0]])
DAYS = jtomo.flows.FlowProblem.from_arrays([[1, 1, 0, 0], [0, 1, 1, 1]], [[30, 70], [34, 61]], [9, 20, 2, 45])
RUNS = {
    "flows": (partial(jtomo.flows.estimate, read_case(EXAMPLES / "flows"), prior_weight=0.5), "route_mean"),
    "matrix": (partial(jtomo.matrix.estimate, MARGINS), "trips"),
    "dynamic": (partial(jtomo.dynamic.estimate, SERIES, method="gibbs"), "route_flow"),
}
FORMAT_2_RUNS = {
    "flows": (partial(jtomo.flows.estimate, DAYS, count_error="learn"), "route_mean"),
    "matrix": RUNS["matrix"],
    "dynamic": RUNS["dynamic"],
}


@pytest.mark.parametrize("job", [*RUNS, "times"])
def test_a_saved_result_opens_whole(job, tmp_path):
    result = jtomo.Result.load(SAVED / job)
    assert (result.summary["format"], result.summary["job"], result.converged) == (1, job, job == "times")
    assert set(result.tables) == {path.stem for path in (SAVED / job).glob("*.csv")}
    for name, table in result.tables.items():
        written = pd.read_csv(SAVED / job / f"{name}.csv")
        assert table.shape == written.shape
        if "estimate" in table:
            np.testing.assert_allclose(table["estimate"], written["estimate"].astype(float))
    assert (result.draws is not None) == (job in RUNS)
    jtomo.report.write_report(result, tmp_path / "report.html")
    assert ("was interrupted" in (tmp_path / "report.html").read_text(encoding="utf-8")) == (job in RUNS)


def test_a_saved_result_still_answers_questions():
    result = jtomo.Result.load(SAVED / "times")
    assert jtomo.times.route_distribution(result, "1 2").mean() == pytest.approx(
        result["link_times"]["estimate"][:2].sum()
    )


@pytest.mark.parametrize("job", RUNS)
def test_a_saved_checkpoint_resumes(job, tmp_path):
    estimate, variable = RUNS[job]
    before = jtomo.Result.load(SAVED / job).draws[variable]
    checkpoint = shutil.copy(SAVED / job / "checkpoint.npz", tmp_path)
    after = estimate(sampling=jtomo.Sampling(chains=8, draws=16, checkpoint=checkpoint, resume=True)).draws[variable]
    assert 2 < before.sizes["draw"] < after.sizes["draw"] == 16
    assert np.array_equal(after[:, : before.sizes["draw"]], before)
    assert not np.array_equal(after[:, -1], before[:, -1])


@pytest.mark.long
@pytest.mark.parametrize("method", ["mcmc", pytest.param("nuts", marks=pytest.mark.long)])
def test_a_released_run_resumes_under_its_own_model(method, tmp_path):
    """The first release made the checkpoint, and also finished the run from it."""
    folder = DATA / f"format_1_learned/flows_{method}"
    checkpoint = shutil.copy(folder / "checkpoint.npz", tmp_path)
    with np.load(checkpoint) as saved:
        drawn = int(saved["drawn"])
    sampling = jtomo.Sampling(chains=8, draws=16, checkpoint=checkpoint, resume=True)
    # The release's nuts could learn no scale.
    options = {"count_error": "learn"} if method == "mcmc" else {"count_error": 0.05, "prior_weight": 0.5}
    result = jtomo.flows.estimate(DAYS, method=method, sampling=sampling, **options)
    after, released = result.draws["route_mean"].to_numpy(), np.load(folder / "finished_route_means.npy")
    assert after.shape == released.shape and np.array_equal(after[:, :drawn], released[:, :drawn])
    assert not {"prior_scatter", "bias_sd"} & set(result["parameters"]["parameter"])
    # The lattice sampler's moves have changed since, so it matches the release in law, and not step by step.
    centre = released.mean(axis=(0, 1))
    for power in (1, 2):
        gaps = (after[:, drawn:] - centre) ** power - (released[:, drawn:] - centre) ** power
        assert z_scores(gaps, 0).max() < 5
    # Rounding may part a chain from the release's, but most take the very same next step.
    assert method == "mcmc" or np.isclose(after[:, drawn], released[:, drawn], rtol=1e-2).mean() > 0.7


@pytest.mark.parametrize("job", FORMAT_2_RUNS)
def test_a_checkpoint_of_format_2_resumes(job, tmp_path):
    estimate, variable = FORMAT_2_RUNS[job]
    checkpoint = shutil.copy(DATA / "format_2" / job / "checkpoint.npz", tmp_path)
    before = jtomo.Result.load(DATA / "format_2" / job).draws[variable]
    after = estimate(sampling=jtomo.Sampling(chains=8, draws=16, checkpoint=checkpoint, resume=True)).draws[variable]
    assert 2 < before.sizes["draw"] < after.sizes["draw"] == 16
    assert np.array_equal(after[:, : before.sizes["draw"]], before)
    assert not np.array_equal(after[:, -1], before[:, -1])
