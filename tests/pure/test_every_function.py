"""Every public pure function under `jit`, `vmap` and `grad`, and lowered for CUDA."""

import importlib

import jax
import numpy as np
import pytest

PACKAGES = "flows", "matrix", "dynamic", "times", "kalman"
CASES = {
    name: case
    for package in PACKAGES
    for name, case in importlib.import_module(f"tests.pure.cases_{package}").CASES.items()
}
# These set up on the host, read or write tables, or are containers.
NOT_PURE = """estimate init check posterior_of route_distribution route_probabilities assign equilibrium_routes route_set
flows.calibrate StateSpace Gaussian Diagonal"""


def test_no_public_function_is_left_out():
    public = {
        f"{package}.{name}"
        for package in (*PACKAGES, "assignment")
        for name in importlib.import_module(f"jtomo.{package}").__all__
        if not name.endswith("Problem") and not {name, f"{package}.{name}"} & set(NOT_PURE.split())
    }
    assert public - set(CASES) == set()


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_jit_vmap_grad_and_cuda(x64, name):
    function, array, smooth = CASES[name]()
    generator, step = np.random.default_rng(0), 1e-4
    direction = array * generator.uniform(-1, 1, np.shape(array))
    cases = np.stack([array, array + step * direction, array - step * direction] if smooth else [array, 1.02 * array])
    single, batch = jax.jit(function), jax.jit(jax.vmap(function))
    together = jax.tree.leaves(batch(cases))
    for number in (0, -1):
        for one, many in zip(jax.tree.leaves(single(cases[number])), together, strict=True):
            np.testing.assert_allclose(one, many[number], rtol=1e-4, atol=1e-6)
    # Export refuses a host callback, and any call that is not known to work on the platform.
    assert "callback" not in jax.export.export(single, platforms=["cuda"])(array).mlir_module()
    if not smooth:
        return
    weights = [generator.normal(size=leaf.shape[1:]) * (leaf.dtype.kind == "f") for leaf in together]

    def score(leaves):
        return sum((weight * leaf).sum() for weight, leaf in zip(weights, leaves, strict=True))

    gradient = jax.jit(jax.grad(lambda array: score(jax.tree.leaves(function(array)))))(array)
    difference = (score([leaf[1] for leaf in together]) - score([leaf[2] for leaf in together])) / (2 * step)
    assert float((gradient * direction).sum()) == pytest.approx(float(difference), rel=2e-3, abs=1e-6)
