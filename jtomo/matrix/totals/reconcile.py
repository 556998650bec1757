"""The nearest totals that a matrix can meet, by unbalanced optimal transport (Chizat and others, 2018).

The matrix is seed_ij exp(u_i + u_j), and its totals are y_k exp(−u_k / w_k). With w_k ∝ 1 / y_k, that is least squares
in the relative errors, to second order. An exact total has an infinite w, and an unknown one has u = 0.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from jtomo.survey.sample import Grid

Totals = Float[np.ndarray, "case total"]

# The counts outweigh the seed by so much that it moves none by more than a small part of its error.
_FIRMNESS, _EXACT = 30.0, 1e12
_STEPS, _HALVINGS, _TOLERANCE, _VALUES_AT_ONCE = 150, 40, 1e-9, 2**21
_ERROR_MEDIAN, _ERROR_LOG_SD = 0.05, 0.8
_EMPTY = 1e-6


def reconcile(seed: np.ndarray, totals: Totals, error: float) -> Float[np.ndarray, "case origin destination"]:
    """A matrix for each row of departures and then arrivals. The seed is shared, or one for each case."""
    seed = np.broadcast_to(seed, (len(totals), *seed.shape[-2:]))
    size = max(_VALUES_AT_ONCE // totals.shape[1] ** 2, 1)
    return np.concatenate(
        [_solve(seed[at : at + size], totals[at : at + size], error) for at in range(0, len(totals), size)]
    )


def margins_of(trips: np.ndarray) -> np.ndarray:
    return np.concatenate([trips.sum(axis=-1), trips.sum(axis=-2)], axis=-1)


def learn_error(seed: Grid, totals: Totals) -> Float[np.ndarray, " quantile"]:
    """Even quantiles of the relative error's posterior. Each case's two sums give one degree of freedom."""
    adjusted = margins_of(reconcile(seed, totals, _ERROR_MEDIAN))
    telling = (totals > 0) & (adjusted > _EMPTY) & np.isfinite(totals).all(axis=1, keepdims=True)
    squares = ((adjusted[telling] / totals[telling] - 1) ** 2).sum()
    logs = np.linspace(np.log(1e-3), 0, 2000)
    density = -telling.any(axis=1).sum() * logs - squares / 2 * np.exp(-2 * logs)
    density -= ((logs - np.log(_ERROR_MEDIAN)) / _ERROR_LOG_SD) ** 2 / 2
    return np.exp(np.interp((np.arange(200) + 0.5) / 200, special.softmax(density).cumsum(), logs))


def _solve(seed: np.ndarray, totals: Totals, error: float) -> np.ndarray:
    """Newton's method on the convex dual, with steps halved until it falls."""
    rows = seed.shape[1]
    seed = seed * (totals[:, :rows, None] != 0) * (totals[:, None, rows:] != 0)
    sums = margins_of(seed)
    held = (totals > 0) & (sums > 0)
    counted = np.where(held, totals, 0)
    seed = seed * (counted.sum(axis=1) / np.maximum((sums * held).sum(axis=1), 1e-300))[:, None, None]
    logs = np.log(seed, out=np.full(seed.shape, -np.inf), where=seed > 0)
    largest = np.maximum(counted.max(axis=1, keepdims=True), 1e-300)
    weights = np.where(held, _FIRMNESS * largest / np.where(held, totals, 1) / error, 1) if error else _EXACT + counted

    def trips_at(factors: Totals, cases: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(logs[cases] + factors[:, :rows, None] + factors[:, None, rows:], 200))

    def dual(factors: Totals, cases: np.ndarray) -> np.ndarray:
        slack = weights[cases] * counted[cases] * np.expm1(np.minimum(-factors / weights[cases], 200))
        return trips_at(factors, cases).sum(axis=(1, 2)) + slack.sum(axis=1)

    factors, cases, diagonal = np.zeros(totals.shape), np.arange(len(totals)), np.arange(totals.shape[1])
    for _ in range(_STEPS):
        trips = trips_at(factors[cases], cases)
        sums, wanted = margins_of(trips), counted[cases] * np.exp(-factors[cases] / weights[cases])
        slope = (sums - wanted) * held[cases]
        going = (np.abs(slope) > _TOLERANCE * largest[cases]).any(axis=1)
        if not going.any():
            break
        cases, trips, sums, wanted, slope = (part[going] for part in (cases, trips, sums, wanted, slope))
        hessian = np.zeros((len(cases), len(diagonal), len(diagonal)))
        hessian[:, :rows, rows:] = trips * held[cases, :rows, None] * held[cases, None, rows:]
        hessian = hessian + hessian.mT
        hessian[:, diagonal, diagonal] = np.where(held[cases], sums + wanted * (1 / weights[cases] + 1e-11), 1)
        step = -np.linalg.solve(hessian, slope[..., None])[..., 0]
        ceiling = dual(factors[cases], cases)
        ceiling += 1e-13 * (np.abs(ceiling) + largest[cases, 0])
        rising = np.arange(len(cases))
        for _ in range(_HALVINGS):
            rising = rising[dual(factors[cases[rising]] + step[rising], cases[rising]) > ceiling[rising]]
            if not len(rising):
                break
            step[rising] /= 2
        factors[cases] += step
    return trips_at(factors, np.arange(len(totals)))
