"""Planted faults are found, and sound detectors are left alone."""

import numpy as np
import pandas as pd
import pytest

from jtomo.base.counts import Counts
from jtomo.base.detectors import detector_table, screen, suspect_warnings
from jtomo.base.tables import Estimates


def days(seed):
    """Three days of quarter hours, with empty nights, on links from very quiet to busy."""
    generator = np.random.default_rng(seed)
    shape = np.maximum(np.sin(np.arange(288)[:, None] * np.pi / 48 + generator.normal(0, 0.1, 7)) + 0.7, 0) ** 2
    return 1.0 * generator.poisson(shape * [0.05, 0.5, 3, 20, 100, 200, 400] * generator.gamma(50, 0.02, (288, 7)))


@pytest.mark.parametrize("seed", range(10))
def test_only_the_planted_faults_are_found(seed):
    values = days(seed)
    values[120:126] = 0
    values[np.random.default_rng(seed).random(values.shape) < 0.02] = np.nan
    assert not screen(Counts.from_array(values)).any.any()
    assert not screen(Counts.from_array(12 * values)).any.any()
    outage, stuck = np.zeros((2, *values.shape), bool)
    outage[15:30, 4] = outage[215, 6] = stuck[205:213, 5] = True
    faults = screen(Counts.from_array(np.where(outage, 0, np.where(stuck, 1234, values))))
    np.testing.assert_array_equal(faults, [outage, stuck])


def test_a_link_that_closes_at_the_same_time_every_day_is_sound():
    values = np.random.default_rng(0).poisson(200, (72, 3)) * 1.0
    values[np.arange(72) % 24 < 5, 0] = 0
    periods = pd.date_range("2025-01-01", periods=72, freq="h").astype(str).tolist()
    assert not screen(Counts(list("abc"), periods, values)).any.any()


@pytest.mark.parametrize("values", [[[0, 500, 300]], [[400, 300, 0]] * 50, [[400]] * 50, [[0, 0]] * 5])
def test_one_period_and_constant_data_have_no_faults(values):
    assert not screen(Counts.from_array(values)).any.any()


def test_faults_among_five_days_are_named():
    counts = Counts.from_array([[410, 300, 97], [395, 0, 97], [420, 0, 97], [388, 290, 97], [401, 311, 97]])
    faults = screen(counts)
    outage, stuck = suspect_warnings(counts, faults, faults.outage)
    assert "Link 1 reads 0 in 2 periods (2 to 3)" in outage and "were discounted" in outage
    assert "Link 2 repeats" in stuck and "left as they are" in stuck
    table = detector_table(counts, Estimates(1.0), faults, counts.values == 388)
    assert table["periods"].tolist() == ["4", "2;3", "1;2;3;4;5"]
    assert table["cause"].tolist() == ["outlier", "outage", "stuck"] and table["discounted"].tolist() == [1, 2, 5]
