"""Newton's method with step halving, on the host. `chains.newton` is its traced form."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

T = TypeVar("T")
Position = Float[np.ndarray, " unknown"]
# A step must gain this share of what its slope promises (Armijo's rule).
_SUFFICIENT = 0.1


class Point(NamedTuple, Generic[T]):
    """A position, the function's `height` there to within `rounding`, and whatever else was `found` on the way."""

    position: Position
    height: float
    found: T
    rounding: float = 0.0


class Step(NamedTuple):
    """The full step, and the function's slope along it."""

    change: Position
    slope: float


def maximise(
    evaluate: Callable[[Position], Point[T]],
    newton_step: Callable[[Point[T]], Step | None],
    start: Position,
    steps: int,
    halvings: int = 30,
) -> Point[T]:
    """The point where `newton_step` gives None, where no shorter step gains either, or where the `steps` run out."""
    point = evaluate(start)
    for _ in range(steps):
        if (step := newton_step(point)) is None:
            break
        for length in 0.5 ** np.arange(halvings):
            tried = evaluate(point.position + length * step.change)
            if tried.height - point.height >= _SUFFICIENT * length * step.slope - point.rounding:
                point = tried
                break
        else:
            break
    return point
