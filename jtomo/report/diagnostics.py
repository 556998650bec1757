"""How well the chains mixed."""

import numpy as np
from matplotlib.figure import Figure

from jtomo.base.result import Result
from jtomo.report.contents import TRACES_SHOWN, NothingToPlot, worst_mixed
from jtomo.report.style import canvas, labels, styled

_CHAINS_SHOWN = 6


@styled
def plot_traces(result: Result, most: int = TRACES_SHOWN) -> Figure:
    """A few chains' draws of the quantities whose chains disagree most, relative to their spread."""
    if "equilibrium" in result.summary["method"]:
        raise NothingToPlot("This result was not sampled by chains, so it has no traces.")
    worst = worst_mixed(result, most)
    if result.draws is None or not worst:
        raise NothingToPlot("This result has no draws that vary.")
    figure, panels = canvas(0.4 + 1.9 * -(-len(worst) // 2), len(worst), 2)
    for axes, (name, place) in zip(panels, worst, strict=True):
        variable = result.draws[name]
        ids = labels(variable[axis].item(index) for axis, index in place.items())
        where = ", ".join(f"{axis} {label}" for axis, label in zip(place, ids, strict=True))
        draws = variable.isel(place).to_numpy()
        # The chains with the highest and the lowest means are among those shown.
        chains = np.argsort(draws.mean(axis=1))[np.unique(np.linspace(0, len(draws) - 1, _CHAINS_SHOWN).astype(int))]
        axes.plot(draws[chains].T, lw=0.7, alpha=0.85)
        axes.set_title(str(name).replace("_", " ") + f"\n{where}" * bool(where), fontsize=8.5)
    figure.supxlabel("kept draw", fontsize=9.5)
    return figure
