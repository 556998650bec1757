"""How well the chains mixed."""

import numpy as np
from matplotlib.figure import Figure

from jtomo.base.result import Result
from jtomo.report.style import NothingToPlot, canvas, labels, styled

_CHAINS_SHOWN, _QUANTITIES_AT_ONCE = 6, 2048


@styled
def plot_traces(result: Result, most: int = 4) -> Figure:
    """A few chains' draws of the quantities whose chains disagree most, relative to their spread."""
    if "equilibrium" in result.summary["method"]:
        raise NothingToPlot("This result was not sampled by chains, so it has no traces.")
    candidates = []
    for name, variable in () if result.draws is None else result.draws.data_vars.items():
        values = variable.to_numpy().reshape(*variable.shape[:2], -1)
        parts = (
            values[..., first : first + _QUANTITIES_AT_ONCE] for first in range(0, values.shape[2], _QUANTITIES_AT_ONCE)
        )
        scores = np.concatenate([_disagreement(part.astype(float)) for part in parts] or [[]])
        for place in np.argsort(-scores)[:most]:
            ids = [
                variable[axis].item(i)
                for axis, i in zip(variable.dims[2:], np.unravel_index(place, variable.shape[2:]), strict=True)
            ]
            where = ", ".join(f"{axis} {label}" for axis, label in zip(variable.dims[2:], labels(ids), strict=True))
            candidates.append(
                (scores[place], str(name).replace("_", " ") + f"\n{where}" * bool(where), values[..., place])
            )
    worst = sorted((candidate for candidate in candidates if candidate[0] > 0), key=lambda candidate: -candidate[0])[
        :most
    ]
    if not worst:
        raise NothingToPlot("This result has no draws that vary.")
    figure, panels = canvas(0.4 + 1.9 * -(-len(worst) // 2), len(worst), 2)
    for axes, (_, title, draws) in zip(panels, worst, strict=True):
        # The chains with the highest and the lowest means are among those shown.
        chains = np.argsort(draws.mean(axis=1))[np.unique(np.linspace(0, len(draws) - 1, _CHAINS_SHOWN).astype(int))]
        axes.plot(draws[chains].T, lw=0.7, alpha=0.85)
        axes.set_title(title, fontsize=8.5)
    figure.supxlabel("kept draw", fontsize=9.5)
    return figure


def _disagreement(draws: np.ndarray) -> np.ndarray:
    """The share of each quantity's variance that lies between the halves of the chains."""
    halves = np.concatenate([half.mean(axis=1) for half in np.array_split(draws, min(2, draws.shape[1]), axis=1)])
    variance = draws.var(axis=(0, 1))
    return np.where(
        variance > 1e-12 * (1 + halves.mean(axis=0) ** 2), halves.var(axis=0) / np.maximum(variance, 1e-300), 0
    )
