import numpy as np
import pytest

import jtomo
from jtomo.base.counts import Counts
from jtomo.flows import FlowProblem, check
from tests.oracles import EXAMPLE_3, EXAMPLES, read_case


def test_redundant_unseen_alike_and_fixed():
    matrix = [[1, 0, 0, 0], [0, 1, 1, 0], [1, 1, 1, 0]]
    result = check(FlowProblem.from_arrays(matrix, [4, 6, 10]), links=["1"])
    assert result["check_counts"]["redundant"].tolist() == [False, False, True]
    assert result["check_routes"][["seen", "distinct"]].to_numpy().tolist() == [
        [True, True],
        [True, False],
        [True, False],
        [False, False],
    ]
    assert result["fixed_flows"].to_numpy().tolist() == [[1, "0", 4]]
    assert result["link_pairs"]["origin"].tolist() == ["1", "2"]


@pytest.mark.parametrize("size", [1, 10**6])
def test_flows_that_are_squeezed_to_zero_are_fixed(size):
    result = check(FlowProblem.from_arrays(EXAMPLE_3, size * np.array([10, 20, 20, 10])))
    assert result["fixed_flows"][["route", "flow"]].to_numpy().tolist() == [["0", 0], ["3", 0]]


def test_conflicts_are_findings_not_errors():
    result = check(FlowProblem.from_arrays(EXAMPLE_3, [10, 20, 27, 9]))
    assert result["check_counts"]["in_conflict"].tolist() == [False, True, True, False]
    assert "conflict by 7" in result.summary["findings"][1]


def test_the_next_counts_remove_the_most_variance():
    whole = read_case(EXAMPLES / "flows")
    routes = whole.routes
    links = list(whole.counts.links[:3])
    advice = check(FlowProblem(routes, Counts(links, [1], whole.counts.values[:, :3]), whole.prior), suggestions=3)[
        "next_counts"
    ]

    def variance(counted):
        covariance = routes.incidence(counted).toarray() * whole.prior
        return whole.prior.sum() - np.trace(
            covariance.T @ np.linalg.pinv(covariance @ routes.incidence(counted).T) @ covariance
        )

    first = variance(links)
    for link, removed in advice.to_numpy():
        assert variance([*links, link]) == pytest.approx(min(variance([*links, other]) for other in routes.links))
        assert removed == pytest.approx((variance(links) - variance([*links, link])) / first)
        links.append(link)
    assert len(advice) == 3
    with pytest.raises(jtomo.InputError, match="No route uses link nowhere"):
        check(whole, links=["nowhere"])
