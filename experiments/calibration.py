"""Simulation-based calibration (Talts and others, 2018): if a sampler is right, the truth's rank is uniform.

A star marks a model that is approximate, or whose prior depends on the data, so that its ranks need only be close.
The small size checks one sampler of each job.
"""

import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from experiments import ranks_dynamic, ranks_flows, ranks_matrix
from experiments.common import Experiment

COLUMNS, BINS = 4, 10


def histograms(ranks: dict[str, pd.Series]) -> Figure:
    """The grey band holds 99% of the bars of uniform ranks."""
    rows = -(-len(ranks) // COLUMNS)
    figure = Figure((3.4 * COLUMNS, 1.7 * rows), layout="constrained")
    for number, (name, values) in enumerate(ranks.items(), 1):
        axes = figure.add_subplot(rows, COLUMNS, number)
        axes.axhspan(*stats.binom.interval(0.99, len(values), 1 / BINS), color="0.9")
        axes.hist(values, BINS, range=(0, 1))
        axes.set_title(name, fontsize=9)
    return figure


def main(experiment: Experiment) -> None:
    replications = experiment.size(200, 3)
    ranks = {
        f"{sampler}: {quantity}": values
        for job in (ranks_flows, ranks_matrix, ranks_dynamic)
        for sampler, rows in job.ranks(experiment, replications)
        for quantity, values in pd.DataFrame(rows).items()
    }
    table = {
        name: {
            "in the 95% interval": values.between(0.025, 0.975).mean(),
            "p of uniformity": stats.kstest(values, "uniform").pvalue,
        }
        for name, values in ranks.items()
    }
    experiment.show(f"Ranks of the truth among the draws, in {replications} replications", pd.DataFrame(table).T)
    experiment.save("calibration", histograms(ranks))


if __name__ == "__main__":
    main(Experiment.from_arguments())
