"""The choices that decide a model, checked once for every method."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jtomo.base.errors import InputError, check_choice, listing, option
from jtomo.matrix.point.gravity import PARAMETERS
from jtomo.matrix.problem import MatrixProblem
from jtomo.matrix.region import Grid, Region

MODELS = ("hierarchical", "fixed", "dirichlet", "gravity")


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelOptions:
    """See `estimate` for their meaning."""

    model: str = "hierarchical"
    beta: float | None = None
    alpha: float | None = None
    deterrence: str = "exponential"
    proportions: Grid | None = None
    concentration: float = 1.0
    survey_weight: float = 1.0
    balance: str | None = None
    total_error: float | str | None = None

    def __post_init__(self) -> None:
        if self.proportions is not None:
            object.__setattr__(self, "proportions", np.asarray(self.proportions, float))
        if self.total_error not in (None, "learn"):
            object.__setattr__(self, "total_error", _share(self.total_error))
        check_choice("model", self.model, MODELS)
        check_choice("deterrence", self.deterrence, tuple(PARAMETERS))
        for name, value in self.stated.items():
            if not np.isfinite(value):
                raise InputError(f"{name} is {value}. Give a finite number.")
        for name in ("concentration", "survey_weight"):
            if not 0 < getattr(self, name) < np.inf:
                raise InputError(f"{name} is {getattr(self, name)}. Give a positive number.")
        missing = [name for name in PARAMETERS[self.deterrence] if name not in self.stated]
        if self.stated and missing and self.deterrence != "exponential":
            raise InputError(
                f"The {self.deterrence} deterrence needs {option(missing[0])}. Beta is for exp(-beta × cost), and alpha for "
                "cost^-alpha. Give that, or give neither and let it be fitted."
            )

    @property
    def stated(self) -> dict[str, float]:
        """The parameters of the deterrence that the user has fixed."""
        return {name: value for name, value in (("beta", self.beta), ("alpha", self.alpha)) if value is not None}

    @property
    def known(self) -> bool:
        return bool(self.stated) or self.proportions is not None

    def region(self, problem: MatrixProblem) -> Region:
        if problem.costs is None and (self.stated or self.model == "gravity" or self.deterrence != "exponential"):
            raise InputError(f"A deterrence needs the cost of each pair. Give {option('costs')}.")
        if np.isnan(problem.departures).any() or np.isnan(problem.arrivals).any():
            raise InputError("The sampler's pure functions need every total. Use estimate where some are unknown.")
        return Region.of(problem, self.balance, self.survey_weight)

    def log_seed(self, region: Region) -> Grid:
        """The logarithm of the known proportions: those given, times the stated deterrence."""
        logs = -np.tensordot(list(self.stated.values()), cost_terms(region, tuple(self.stated)), 1)
        if self.proportions is None:
            return logs
        given = self.proportions
        shape = len(region.problem.origins), len(region.problem.destinations)
        if given.shape != shape or not np.isfinite(given).all() or (region.restrict(given)[region.support] <= 0).any():
            raise InputError(
                f"proportions must have the shape {shape}, and be positive for every pair that can hold trips. "
                "Forbid a pair with an infinite cost."
            )
        return logs + np.log(np.where(region.support, region.restrict(given), 1))


def _share(given: Any) -> float | None:
    with suppress(TypeError, ValueError):
        if 0 <= float(given) <= 1:
            return float(given) or None
    raise InputError(f"{option('total_error', given)} is no share from 0 to 1. For 5% give 0.05, or else give learn.")


def cost_terms(region: Region, names: tuple[str, ...]) -> Float[np.ndarray, "term origin destination"]:
    """What each parameter multiplies in minus the log deterrence: the cost for β, and its logarithm for α."""
    if "alpha" in names and (free := region.support & (region.costs <= 0)).any():
        raise InputError(
            f"{region.problem.source[1].name}: a power of the cost needs positive costs, unlike those from "
            f"{listing(map(region.pair_name, np.flatnonzero(free).tolist()), 3)}. Correct them, or use exponential deterrence."
        )
    terms = [region.costs if name == "beta" else np.log(np.where(region.support, region.costs, 1)) for name in names]
    return np.reshape(terms, (len(names), *region.support.shape))
