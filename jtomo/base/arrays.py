"""Arrays as users and modules hold them."""

from itertools import combinations
from typing import Any, TypeAlias

import pandas as pd

from jtomo.base.errors import InputError, listing

# A field of a module that is built on the host: a NumPy array there, and a JAX array inside `jit`.
AnyArray: TypeAlias = Any


def check_same_order(*arrays: Any) -> None:
    """Arrays are matched by position, so pandas objects that order the same labels differently are refused."""
    axes = [axis for array in arrays if isinstance(array, pd.Series | pd.DataFrame) for axis in array.axes]
    for one, other in combinations(axes, 2):
        if len(one) == len(other) and not one.equals(other) and set(one) == set(other):
            raise InputError(
                f"from_arrays goes by position, but these labels come in two orders: {listing(one, 4)}, and "
                f"{listing(other, 4)}. Put them in one order, or give tables with ids to the job's reader."
            )
