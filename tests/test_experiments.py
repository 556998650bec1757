import importlib

import pytest

from experiments.common import Experiment


@pytest.mark.long
@pytest.mark.parametrize("script", ["hazelton", "li", "carvalho", "cho", "yin", "calibration"])
def test_an_experiment_runs_at_a_small_size(script, tmp_path, capsys):
    importlib.import_module(f"experiments.{script}").main(Experiment(small=True, out=tmp_path))
    assert len(capsys.readouterr().out.splitlines()) > 10
    assert list(tmp_path.glob(f"{script}*.png"))
