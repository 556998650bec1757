"""A result as figures, as validation statistics, and as one offline page."""

from jtomo.report.diagnostics import plot_traces
from jtomo.report.estimates import plot_estimates, plot_link_times, plot_matrix, plot_series, plot_trip_lengths
from jtomo.report.maps import plot_map
from jtomo.report.page import write_report
from jtomo.report.validation import count_statistics, plot_counts, plot_prior, prior_statistics

__all__ = [
    "count_statistics",
    "plot_counts",
    "plot_estimates",
    "plot_link_times",
    "plot_map",
    "plot_matrix",
    "plot_prior",
    "plot_series",
    "plot_traces",
    "plot_trip_lengths",
    "prior_statistics",
    "write_report",
]
