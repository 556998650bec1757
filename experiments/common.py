"""What the experiments share: their size, where figures go, and printing our figures beside a paper's."""

import argparse
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Experiment:
    """`small` cuts replications and draws to what is needed to check that a script runs."""

    small: bool
    out: Path

    @classmethod
    def from_arguments(cls) -> "Experiment":
        parser = argparse.ArgumentParser(description="Reproduce published results with jtomo.")
        parser.add_argument("--small", action="store_true", help="few replications, to check that it runs")
        parser.add_argument("--out", type=Path, default=Path("experiment-results"), help="the folder for figures")
        return cls(**vars(parser.parse_args()))

    def size(self, full: int, small: int) -> int:
        return small if self.small else full

    def show(self, title: str, table: pd.DataFrame) -> None:
        print(f"\n{title}\n{table.to_string(float_format=lambda value: f'{value:.5g}', na_rep='')}", flush=True)

    def save(self, name: str, figure: Figure) -> None:
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{name}.png", dpi=130, bbox_inches="tight")


def rank_of(truth: float, draws: Any, generator: np.random.Generator) -> float:
    """The truth's rank among draws, from 0 to 1. Ties are broken at random, which keeps those of whole numbers uniform."""
    values, truth = np.append(draws, truth), float(truth)
    return ((values < truth).sum() + generator.random() * (values == truth).sum()) / len(values)
