"""Numbers and verdicts in words, as the command and the report both give them."""

import math
from typing import Any


def number(value: float | None) -> str:
    """Three significant figures, or all the whole ones. Empty for what is not known."""
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def status(summary: dict[str, Any]) -> str:
    verdict = f"{'Converged' if summary['converged'] else 'NOT converged'} after {summary['seconds']['total']:.1f} s"
    rhat, ess = summary["max_rhat"], summary["min_ess"]
    if rhat is None or ess is None:
        return f"{verdict}."
    return f"{verdict}: largest R-hat {rhat:.3f} and smallest ESS {ess:,.0f}, over {summary['chains']:,} chains."
