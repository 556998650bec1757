"""What maximum likelihood and the method of moments share: without a prior, only a group's total is identified."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jtomo.base.errors import listing
from jtomo.flows.model import FlowModel


def identified(model: FlowModel) -> Bool[np.ndarray, " route"]:
    """The routes that meet the conditions of Hazelton's Proposition 1: a column that is distinct and not zero."""
    return ~model.unseen & ~model.alike


def route_means(model: FlowModel, means: Float[np.ndarray, " group"]) -> Float[np.ndarray, " route"]:
    """One of the equally likely answers: groups shared out as the prior has it, and unseen routes left at theirs."""
    prior = np.zeros(len(model.prior)) if model.problem.prior is None else model.problem.prior
    return np.where(model.unseen, prior, model.shared_out(means, model.prior))


def whole_groups(model: FlowModel, sums: sparse.csr_array) -> tuple[sparse.csr_array, Bool[np.ndarray, " sum"]]:
    """The sums as sums over groups, and which of them take each group's routes alike, and so are identified."""
    sizes = model.merging.sum(axis=1)
    grouped = sparse.csr_array((sums @ model.merging.T).multiply(1 / sizes[None]))
    return grouped, np.abs(sums.power(2).sum(axis=1) - grouped.power(2) @ sizes) < 1e-9


def identification_warnings(model: FlowModel) -> list[str]:
    ids, given = np.array(model.problem.routes.ids, object), model.problem.prior is not None
    warnings = []
    if len(unseen := ids[model.unseen]):
        warnings.append(
            f"Not identified (Proposition 1): {len(unseen):,} routes cross no counter, so the counts say nothing of them. "
            f"They are left at {'their prior' if given else 'zero'}: {listing(unseen, 5)}."
        )
    if len(alike := ids[model.alike]):
        warnings.append(
            f"Not identified (Proposition 1): {len(alike):,} routes cross the same counters as another, so only their sums "
            f"are estimated. Those are shared out {'by the prior' if given else 'equally'}: {listing(alike, 5)}."
        )
    if model.periods == 1 and model.groups > len(model.counts.links):
        warnings.append(
            "One period cannot identify more means than there are counts. Give several periods, or use a method with a prior."
        )
    return warnings
