"""From a problem and its options to the model that every method fits."""

from jtomo.base.counts import LONGEST_FORECAST, Learnable
from jtomo.base.errors import check_choice, check_type, check_whole
from jtomo.dynamic.balancing import reconcile
from jtomo.dynamic.data.series import Series
from jtomo.dynamic.data.short_periods import in_whole_periods
from jtomo.dynamic.detectors import Detectors
from jtomo.dynamic.model import DynamicModel
from jtomo.dynamic.problem import DynamicProblem


def check_options(problem: DynamicProblem, model: str, transition: str, season: int | None, forecast: int) -> None:
    check_type("problem", problem, DynamicProblem, "Make one with jtomo.read_dynamic.")
    check_choice("transition", transition, ("diagonal", "full", "historical"))
    check_choice("model", model, ("relative", "paper"))
    check_whole("forecast", forecast, 0, LONGEST_FORECAST)
    if season is not None:
        check_whole("season", season, 1, LONGEST_FORECAST)


def prepare(
    problem: DynamicProblem,
    model: str,
    transition: str,
    noise: Learnable,
    season: int | None,
    count_error: Learnable,
    forecast: int,
    *,
    sampled: bool,
    trusted: bool = False,
) -> tuple[DynamicModel, Detectors]:
    """The model, and what was done to the counts. `trusted` counts are not screened for faults or biases."""
    series = reconcile(Series.of(in_whole_periods(problem, count_error), season, count_error, forecast))
    detectors = Detectors.trusted(series) if trusted else Detectors.of(series, count_error == "learn")
    dynamic_model = DynamicModel.of(detectors.fitted, model, transition, noise, count_error, sampled)
    if detectors.bias is not None:
        dynamic_model = dynamic_model.with_heavy_tails(detectors.bias.max_inflation)
    return dynamic_model, detectors
