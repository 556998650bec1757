"""A survey's size sets how far it is trusted, so one that was expanded to the population must be scaled back."""

import numpy as np
from jaxtyping import Float

# Counted trips share a unit by chance less often than once in this many surveys, when they are divided by it.
_ODDS = 100
_ROUNDING, _ENOUGH_TO_JUDGE = 0.01, 10
_TAKEN = "They are taken as trips that were seen, which sets how far the survey is trusted. Give the unweighted trips."


def as_counted(trips: Float[np.ndarray, " pair"]) -> tuple[Float[np.ndarray, " pair"], list[str]]:
    """The trips over their common unit, and a note if there was one or if they do not look counted."""
    seen = trips[trips > 0]
    whole = np.allclose(seen, seen.round(), rtol=1e-9, atol=0)
    unit = float(np.gcd.reduce(seen.round().astype(np.int64)) if whole else seen.min())
    if unit > 1 and np.abs(seen / unit - (seen / unit).round()).max() < _ROUNDING:
        if not whole or (len(seen) - 1) * np.log(unit) > np.log(_ODDS):
            note = (
                f"The survey's trips are all multiples of {unit:g}, so it was taken as expanded, and divided by that."
            )
            return (trips / unit).round(), [note]
        return trips, [f"The survey's trips are multiples of {unit:g}, but too few to show an expansion. {_TAKEN}"]
    if not whole:
        return trips, [f"The survey's trips are fractional, so it looks weighted or scaled. {_TAKEN}"]
    if seen.min() > 2 and min(len(seen), len(trips) - len(seen)) >= _ENOUGH_TO_JUDGE:
        return trips, [f"Many pairs have no surveyed trips but none has 1 or 2, so the trips look expanded. {_TAKEN}"]
    return trips, []
