import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation():
    """These problems are tiny, so optimising their programs costs far more than it saves."""
    before = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
