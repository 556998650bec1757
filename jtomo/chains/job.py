"""The settings that a whole job runs under, and that end with it."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax
from threadpoolctl import threadpool_limits

P = ParamSpec("P")
T = TypeVar("T")


def job(function: Callable[P, T]) -> Callable[P, T]:
    """Allow double precision, and keep BLAS to one thread: its idle threads spin, and starve the devices."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), threadpool_limits(1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapped
