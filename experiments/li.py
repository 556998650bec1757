"""Li (2005): Tables 1 to 3."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jtomo
from experiments.common import Experiment
from jtomo.flows import estimate, li_estimates

CASE = Path(__file__).parent.parent / "tests/data/li_six_nodes"
SCALING = [0.97, 1, 0.82, 0.91, 1, 1, 1, 1, 0.59, 0.73, 1, 0.63]
MCMC_MEANS = [782.66, 616.34, 104.49, 481.72, 439.37, 73.71, 241.07, 541.36, 31.64, 125.07, 100.64, 79.55]
MCMC_VARIANCES = [408.93, 306.51, 64.30, 268.01, 421.22, 37.74, 118.37, 530.42, 30.58, 83.23, 50.51, 60.65]
TABLE_3 = pd.DataFrame(
    {
        "estimation": [58.12, 31.18, 13.48, 7.02, 3.58, 1.45],
        "reconstruction": [52.78, 27.32, 13.94, 10.68, 10.54, 9.99],
        "prediction": [60.33, 35.69, 21.52, 19.10, 17.86, 17.37],
    },
    pd.Index([1, 2, 5, 10, 20, 50], name="η"),
)


def main(experiment: Experiment) -> None:
    problem = jtomo.read_flows(*(CASE / f"{name}.csv" for name in ("routes", "counts", "prior")))
    paper = pd.read_csv(CASE / "published.csv", index_col="route")
    incidence = problem.routes.incidence(problem.counts.links)
    em, mcmc = (
        estimate(problem, method=method, prior_weight=1)["route_means"].set_index("route") for method in ("em", "mcmc")
    )
    normal = li_estimates(incidence, problem.counts.values[0], problem.prior, 1.0)
    table = {
        "mode": paper["mode"],
        "ours": em["estimate"],
        "variance": paper["variance"],
        "ours, exact": em["sd"] ** 2,
        "ours, normal": np.asarray(normal.variance),
        "scaling": SCALING,
        "our scaling": np.asarray(normal.scaling),
    }
    experiment.show(
        "Table 1. For the two uncounted routes the paper prints the prior mean, 1 above the mode.", pd.DataFrame(table)
    )
    table = {
        "MCMC mean": MCMC_MEANS,
        "ours": mcmc["estimate"],
        "MCMC variance": MCMC_VARIANCES,
        "our variance": mcmc["sd"] ** 2,
    }
    experiment.show("Table 2", pd.DataFrame(table).assign(**{"our scaled Gamma's": em["sd"] ** 2}))

    truth = paper["true_mean"].to_numpy(float)
    flows, future = np.random.default_rng(0).poisson(truth, (2, experiment.size(500, 20), len(truth)))

    def replicate(counts: jax.Array, quality: jax.Array) -> tuple[jax.Array, ...]:
        found = li_estimates(incidence, counts, (quality - 1) * truth + problem.prior, quality)
        return found.mode, found.reconstruction, found.prediction

    over_both = jax.jit(jax.vmap(jax.vmap(replicate, (0, None)), (None, 0)))
    found = over_both(flows @ incidence.T * 1.0, TABLE_3.index.to_numpy(float))
    errors = [
        np.sqrt(((np.asarray(values) - target) ** 2).mean(axis=-1)).mean(axis=-1)
        for values, target in zip(found, (truth, flows, future), strict=True)
    ]
    ours = pd.DataFrame(np.transpose(errors), TABLE_3.index, TABLE_3.columns)
    experiment.show(
        f"Table 3: mean RMSE over {len(flows)} replications", pd.concat({"paper": TABLE_3, "ours": ours}, axis=1)
    )
    axes = Figure((6, 4), layout="constrained").subplots()
    for name in TABLE_3:
        axes.plot(TABLE_3[name], "x", color=axes.plot(ours[name], label=name)[0].get_color())
    axes.set(
        xscale="log",
        yscale="log",
        xlabel="quality of the prior, η",
        ylabel="RMSE",
        title="Ours (lines) and Table 3 (crosses)",
    )
    axes.legend()
    experiment.save("li_table_3", axes.figure)


if __name__ == "__main__":
    main(Experiment.from_arguments())
