"""Where `Result.plot` finds its figures. They belong to a higher layer, so the top of the package supplies them."""

from collections.abc import Callable
from typing import Any

_plot: Callable[..., Any]


def draw_with(plot: Callable[..., Any]) -> None:
    global _plot
    _plot = plot


def plot(*arguments: Any) -> Any:
    return _plot(*arguments)
