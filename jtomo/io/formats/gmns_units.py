"""The units of a GMNS network's lengths and speeds, which most files leave unsaid."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jtomo.io.tables.schema import plain

_METRES = {"metres": 1.0, "kilometres": 1000.0, "feet": 0.3048, "miles": 1609.344}
_KMH = {"km/h": 1.0, "mph": 1.609344, "m/s": 3.6}
_SPELLINGS = {
    "metres": "m meter meters metre metres",
    "kilometres": "km kms kilometer kilometers kilometre kilometres",
    "feet": "ft foot feet",
    "miles": "mi mile miles",
    "km/h": "kmh kph kmph kmhr kmperhour kilometerperhour kilometersperhour kilometresperhour",
    "mph": "mph mih mihr mileperhour milesperhour",
    "m/s": "ms mps meterpersecond meterspersecond metrespersecond",
}
_METRES_IN_A_DEGREE = 111_195.0
# A typical link is shorter than this in kilometres or miles, and longer in metres or feet.
_LONGEST_IN_LARGE_UNITS = 25
# Coordinates that fit no unit this closely are only a sketch.
_MOST_MISMATCH = np.log(1.5)


class Units(NamedTuple):
    """The metres in a unit of length and the km/h in a unit of speed, each with the words for how it was inferred."""

    metres: float
    kmh: float
    length_guess: str | None
    speed_guess: str | None


def units(config: Mapping[str, str], lengths: Float[np.ndarray, " link"], ends: Float[np.ndarray, "link 2 2"]) -> Units:
    """`ends` has the coordinates of each link's first and last point, or NaN."""
    length, speed = _named(config.get("long_length", ""), _METRES), _named(config.get("speed", ""), _KMH)
    length_guess = speed_guess = None
    if length is None:
        measured = _from_coordinates(lengths, ends)
        length = measured or _from_size(lengths, imperial=speed == "mph")
        length_guess = f"lengths are taken as {length}, from {'the coordinates' if measured else 'their size'}"
    if speed is None:
        speed = "mph" if length in ("miles", "feet") else "km/h"
        speed_guess = f"speeds are taken as {speed}"
    return Units(_METRES[length], _KMH[speed], length_guess, speed_guess)


def link_ends(shapes: Mapping[str, np.ndarray], links: np.ndarray) -> Float[np.ndarray, "link 2 2"]:
    nowhere = np.full((2, 2), np.nan)
    return np.array([shapes.get(link, nowhere)[[0, -1]] for link in links])


def metres_along(shapes: Sequence[Float[np.ndarray, "point 2"]]) -> Float[np.ndarray, " link"]:
    """Coordinates are taken as degrees if they all could be, and otherwise as metres."""
    in_degrees = not (np.abs(np.concatenate(shapes)) > [180, 90]).any()

    def along(shape: np.ndarray) -> float:
        east, north = np.diff(shape, axis=0).T
        if in_degrees:
            return _METRES_IN_A_DEGREE * np.hypot(east * np.cos(np.radians(shape[1:, 1])), north).sum()
        return np.hypot(east, north).sum()

    return np.array([along(shape) for shape in shapes])


def _named(text: str, choices: Mapping[str, float]) -> str | None:
    return next((unit for unit in choices if plain(text) in _SPELLINGS[unit].split()), None)


def _from_size(lengths: Float[np.ndarray, " link"], imperial: bool) -> str:
    small, large = ("feet", "miles") if imperial else ("metres", "kilometres")
    known = lengths[lengths > 0]
    return small if len(known) and np.median(known) > _LONGEST_IN_LARGE_UNITS else large


def _from_coordinates(lengths: Float[np.ndarray, " link"], ends: Float[np.ndarray, "link 2 2"]) -> str | None:
    """The unit in which the straighter links are as long as the line between their ends. A plane is taken in metres."""
    usable = (lengths > 0) & (np.abs(ends[:, 1] - ends[:, 0]).sum(axis=1) > 0)
    if not usable.any():
        return None
    lengths, ends = lengths[usable], ends[usable]
    east, north = (ends[:, 1] - ends[:, 0]).T
    if in_degrees := (np.abs(ends) <= [180, 90]).all():
        east, north = _METRES_IN_A_DEGREE * east * np.cos(np.radians(ends[:, 0, 1])), _METRES_IN_A_DEGREE * north
    ratio = np.quantile(np.hypot(east, north) / lengths, 0.75)
    candidates = list(_METRES.items())
    if not in_degrees:
        candidates.append(("miles", 5280.0))  # State planes are in feet.
    unit, expected = min(candidates, key=lambda candidate: abs(np.log(ratio / candidate[1])))
    # A sketch's plane may be in kilometres, like its lengths.
    if not in_degrees and unit == "metres" and _from_size(lengths, imperial=False) != "metres":
        return None
    return unit if abs(np.log(ratio / expected)) < _MOST_MISMATCH else None
