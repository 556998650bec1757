import subprocess
import sys

CODE = """
import sys
import jtomo.flows.estimate, jtomo.flows.simulate, jtomo.lattice.sample, jtomo.cli.session
import jtomo
from jtomo.flows import estimate

assert all(map(callable, (estimate, jtomo.flows.estimate, jtomo.flows.simulate, jtomo.lattice.sample)))
assert "calibrate" in dir(jtomo.flows) and not hasattr(jtomo.flows, "nothing")
unwanted = "jtomo.assignment", "jtomo.flows.calibration.fit", "matplotlib", "scipy.optimize", "jax.experimental.sparse"
assert not (loaded := [name for name in unwanted if name in sys.modules]), loaded
assert callable(jtomo.flows.calibrate) and jtomo.flows.design.__name__ == "jtomo.flows.design"
"""


def test_a_run_on_routes_loads_only_its_own_modules_and_they_hide_no_function():
    done = subprocess.run([sys.executable, "-c", CODE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
