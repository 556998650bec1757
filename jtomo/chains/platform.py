"""Choosing between code shaped for XLA's CPU back end and code for an accelerator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

T = TypeVar("T")
_FORCED: ContextVar[bool] = ContextVar("accelerator_paths", default=False)


def by_platform(*arguments: Any, cpu: Callable[..., T], accelerator: Callable[..., T]) -> T:
    """One of two functions that agree up to rounding. Only that of the platform compiled for is lowered."""
    if _FORCED.get():
        return accelerator(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


@contextmanager
def accelerator_paths() -> Iterator[None]:
    """Take the accelerator's code on a CPU too, to test it. JAX's caches cannot see the switch, so they are cleared."""
    token = _FORCED.set(True)
    jax.clear_caches()
    try:
        yield
    finally:
        _FORCED.reset(token)
        jax.clear_caches()
