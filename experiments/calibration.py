"""Simulation-based calibration (Talts and others, 2018): if a sampler is right, the truth's rank is uniform."""

import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from experiments import ranks_dynamic, ranks_flows, ranks_matrix
from experiments.common import Experiment


def main(experiment: Experiment) -> None:
    ranks = {}
    for job in (ranks_flows, ranks_matrix, ranks_dynamic):
        ranks |= job.ranks(experiment.size(200, 3), 0)
    rows = {
        name: {
            "in the 95% interval": (abs(values - 0.5) < 0.475).mean(),
            "p of uniformity": stats.kstest(values, "uniform").pvalue,
        }
        for name, values in ranks.items()
    }
    experiment.show("Ranks of the truth among the draws", pd.DataFrame(rows).T)
    figure = Figure((10, 1.7 * -(-len(ranks) // 3)), layout="constrained")
    for number, (name, values) in enumerate(ranks.items(), 1):
        axes = figure.add_subplot(-(-len(ranks) // 3), 3, number)
        axes.axhspan(*stats.binom.interval(0.99, len(values), 0.1), color="0.9")
        axes.hist(values, 10, range=(0, 1))
        axes.set_title(name, fontsize=9)
    experiment.save("calibration", figure)


if __name__ == "__main__":
    main(Experiment.from_arguments())
