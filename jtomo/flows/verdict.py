"""Whether the counts improved on the prior: the scores of cross-validation, and a warning if they did not."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jtomo.base.errors import listing

USUAL_CAUSE = (
    "The likely cause is routes or shares that are not the drivers', such as free-flow routes on congested roads: use "
    "equilibrium routes, or give the network without routes. Otherwise look for faulty detectors, or for counts in "
    "other units or from another period than the prior."
)
# The level of each one-sided test.
_CHANCE = 0.01
# A comparison needs a few links. To say that a fit is no better, or that a prior is far out, needs more.
_FEWEST_TO_COMPARE, _FEWEST_TO_JUDGE = 3, 10
# As shares of the mean count: the least gap between the scores that matters, and the error of a poor prediction.
_NEGLIGIBLE, _POOR = 0.01, 0.25
_CLEAR_GAIN = 0.75
# No stale matrix is out by as much as its own flows, or by this factor for most of its trips.
_MOST_SCATTER, _LARGE_FACTOR = 1.0, 2.0


def judge(
    links: Sequence[str],
    counts: Float[np.ndarray, "period link"],
    predicted: Float[np.ndarray, "period link"],
    prior_flows: Float[np.ndarray, " link"] | None,
    prior_pairs: Float[np.ndarray, " pair"] | None = None,
    estimated_pairs: Float[np.ndarray, " pair"] | None = None,
    *,
    cause: str = USUAL_CAUSE,
    scatter: float = 0.0,
    noise: Float[np.ndarray, "period link"] | None = None,
) -> tuple[dict[str, Any], list[str]]:
    """The summary's `cross_validation` entry, and at most one warning. Both are empty with under two counted links.

    Args:
        links: The ids of the links.
        counts: With NaN for "not measured".
        predicted: Each count as predicted without its link.
        prior_flows: The prior's flow on each link. Without a prior the fit is scored, and not judged.
        prior_pairs: The prior's trips for each origin-destination pair.
        estimated_pairs: The estimated trips for the same pairs.
        cause: The sentences that give the likely cause and its remedy.
        scatter: The prior's learned error on a typical trip's pair, as a share, apart from overall growth.
        noise: The variance of each count that no matrix could predict. By default it is Poisson.
    """
    scored = ~np.isnan(counts) & np.isfinite(predicted)
    used = np.asarray(scored.any(axis=0))
    if used.sum() < 2 or not counts[scored].any():
        return {}, []
    mean = float(counts[scored].mean())

    def squares(flows: np.ndarray) -> Float[np.ndarray, " used"]:
        """Each link's squared errors, scaled so that their sum is the square of the relative RMSE."""
        return np.where(scored, (flows - counts) ** 2, 0).sum(axis=0)[used] / (scored.sum() * mean**2)

    fit = squares(predicted)
    scores = {"counts": int(scored.sum()), "percent_rmse": 100 * float(fit.sum()) ** 0.5, "prior_percent_rmse": None}
    if prior_flows is None:
        return {"cross_validation": scores}, []
    prior = squares(scaled_prior(counts, prior_flows))
    scores["prior_percent_rmse"] = 100 * float(prior.sum()) ** 0.5

    faults = []
    if _no_better(fit, prior, float((counts if noise is None else noise)[scored].mean()) / mean**2):
        by_chance = " by more than chance, and both predict poorly" if fit.sum() < prior.sum() else ""
        faults.append(
            f"The fit does not beat the prior{by_chance}: in cross-validation its RMSE on left-out counts is "
            f"{scores['percent_rmse']:.1f}%, against {scores['prior_percent_rmse']:.1f}% for the prior scaled to the counts."
        )
    # A large scatter is believed if the changes that it allows predict the left-out counts well.
    if _NEGLIGIBLE**2 < fit.sum() < min(_POOR**2, _CLEAR_GAIN**2 * prior.sum()):
        scatter = 0.0
    if used.sum() >= _FEWEST_TO_JUDGE and (change := _beyond_belief(scatter, prior_pairs, estimated_pairs)):
        faults.append(f"The counts can be met only by changing the prior beyond belief: {change}.")
    if not faults:
        return {"cross_validation": scores}, []
    # Where the counts imply one another the fit has no errors, and the links at odds with the prior say more.
    flows, source = (
        (predicted, "predicted") if fit.sum() > _NEGLIGIBLE**2 else (scaled_prior(counts, prior_flows), "prior")
    )
    worst = listing(
        f"{links[link]} (counted {counts[scored[:, link], link].mean():,.0f}, "
        f"{source} {flows[scored[:, link], link].mean():,.0f})"
        for link in np.flatnonzero(used)[np.argsort(-squares(flows), kind="stable")[:5]]
    )
    advice = f"The estimate may be worse than the prior. {cause} The worst links are {worst}."
    return {"cross_validation": scores}, [" ".join([*faults, advice])]


def scaled_prior(
    counts: Float[np.ndarray, "period link"], prior_flows: Float[np.ndarray, " link"]
) -> Float[np.ndarray, "period link"]:
    """Each link's prior flow, times the ratio of the counts to the prior flows on the other links that it loads."""
    loaded = ~np.isnan(counts) & (prior_flows > 0)
    counted, expected = (np.where(loaded, values, 0).sum(axis=0) for values in (counts, prior_flows))
    others = expected.sum() - expected
    factors = np.divide(counted.sum() - counted, others, out=np.ones(len(others)), where=others > 0)
    return np.broadcast_to(factors * prior_flows, counts.shape)


def _no_better(fit: Float[np.ndarray, " link"], prior: Float[np.ndarray, " link"], noise: float) -> bool:
    """Whether the fit is clearly worse by a paired t-test over links, or is poor and not clearly better."""
    size, excess = len(fit), fit - prior
    if size < _FEWEST_TO_COMPARE:
        return False
    margin = special.stdtrit(size - 1, 1 - _CHANCE) * excess.std(ddof=1) / size**0.5
    worse = excess.mean() > margin and fit.sum() ** 0.5 - prior.sum() ** 0.5 > _NEGLIGIBLE
    poor = size >= _FEWEST_TO_JUDGE and fit.sum() > _POOR**2 + noise * special.chdtri(size, _CHANCE) / size
    # A few huge errors leave the test no power, so a large gain counts whatever it says.
    better = excess.mean() < -margin or fit.sum() < _CLEAR_GAIN**2 * prior.sum()
    return bool(worse or (poor and not better))


def _beyond_belief(
    scatter: float, prior: Float[np.ndarray, " pair"] | None, estimated: Float[np.ndarray, " pair"] | None
) -> str:
    """The change that is beyond belief in words, or nothing."""
    if scatter > _MOST_SCATTER:
        return f"apart from overall growth, it would have to be {scatter:.0%} out for a typical trip"
    if prior is None or estimated is None or not prior.sum() * estimated.sum() > 0:
        return ""
    growth = estimated.sum() / prior.sum()
    smaller, larger = np.sort([growth * prior, estimated], axis=0)
    # Three sds of the difference of two Poisson counts, of which the prior's is multiplied up.
    chance = 3 * np.sqrt(larger * (1 + growth))
    changed = (larger > _LARGE_FACTOR * smaller) & (larger - smaller > chance)
    share = np.average(changed, weights=smaller + larger)
    words = f"apart from overall growth, {share:.0%} of the trips are in pairs that more than doubled or halved"
    return words if share > 0.5 else ""
