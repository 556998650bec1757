"""The settings that a whole job runs under, and that end with it."""

from collections.abc import Callable
from functools import cache, wraps
from typing import ParamSpec, TypeVar

import jax
import scipy.linalg  # noqa: F401 (its BLAS must be loaded to be found)
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")

# Finding the libraries takes milliseconds, which a small fit would notice.
_thread_pools = cache(ThreadpoolController)


def job(function: Callable[P, T]) -> Callable[P, T]:
    """Allow double precision, and keep BLAS to one thread: its idle threads spin, and starve the devices."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True), _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapped
