"""A result as one offline page, and as validation statistics. `Result.plot` gives the page's figures singly."""

from jtomo.report.page import write_report
from jtomo.report.validation import count_statistics, prior_statistics

__all__ = ["count_statistics", "prior_statistics", "write_report"]
