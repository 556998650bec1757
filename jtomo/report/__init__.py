"""A result as one offline page, and as validation statistics. `Result.plot` gives the page's figures singly."""

from typing import TYPE_CHECKING

from jtomo.base.lazy import load_on_use

if TYPE_CHECKING:
    from jtomo.report.page import write_report
    from jtomo.report.validation import count_statistics, prior_statistics

__all__ = ["count_statistics", "prior_statistics", "write_report"]

load_on_use(__name__, {"count_statistics": "validation", "prior_statistics": "validation", "write_report": "page"})
