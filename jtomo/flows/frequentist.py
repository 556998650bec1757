"""What maximum likelihood and the method of moments share: without a prior, only a group's total is identified."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

from jtomo.base.errors import listing
from jtomo.flows.model import FlowModel


def identified(model: FlowModel) -> Bool[np.ndarray, " route"]:
    """The routes that meet the conditions of Hazelton's Proposition 1: a column that is distinct and not zero."""
    return (model.group_of < model.groups) & (np.bincount(model.group_of)[model.group_of] == 1)


def route_means(model: FlowModel, means: Float[np.ndarray, " group"]) -> Float[np.ndarray, " route"]:
    """One of the equally likely answers: groups shared out as the prior has it, and unseen routes left at theirs."""
    prior = np.zeros(len(model.prior)) if model.problem.prior is None else model.problem.prior
    return np.where(model.group_of < model.groups, model.shared_out(means, model.prior), prior)


def whole_groups(model: FlowModel, sums: sparse.csr_array) -> tuple[sparse.csr_array, Bool[np.ndarray, " sum"]]:
    """The sums as sums over groups, and which of them take each group's routes alike, and so are identified."""
    sizes = model.merging.sum(axis=1)
    grouped = sparse.csr_array((sums @ model.merging.T).multiply(1 / sizes[None]))
    return grouped, np.abs(sums.power(2).sum(axis=1) - grouped.power(2) @ sizes) < 1e-9


def identification_warnings(model: FlowModel) -> list[str]:
    ids = np.array(model.problem.routes.ids, object)
    unseen = model.group_of == model.groups
    alike = ~identified(model) & ~unseen
    given = model.problem.prior is not None
    notes = [
        f"Not identified (Proposition 1): {unseen.sum():,} routes cross no counter, so the counts say nothing of them. "
        f"They are left at {'their prior' if given else 'zero'}: {listing(ids[unseen], 5)}.",
        f"Not identified (Proposition 1): {alike.sum():,} routes cross the same counters as another, so only their sums "
        f"are estimated. Those are shared out {'by the prior' if given else 'equally'}: {listing(ids[alike], 5)}.",
        "One period cannot identify more means than there are counts. Give several periods, or use a method with a prior.",
    ]
    applies = unseen.any(), alike.any(), model.periods == 1 and model.groups > len(model.counts.links)
    return [note for note, wanted in zip(notes, applies, strict=True) if wanted]
