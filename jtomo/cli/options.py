"""Options that several commands share. A group is a dataclass, whose fields become flags."""

import inspect
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Exit, Option

from jtomo.base.errors import InputError
from jtomo.io.choices import parse_choices

RoutesFile = Annotated[Path, Option(help="A table of route, origin, destination, links.")]
CountsFile = Annotated[Path, Option(help="A table of link, count, and perhaps period and sd.")]
PriorFile = Annotated[Path | None, Option(help="A table of route, flow, or of origin, destination, flow.")]
CountError = Annotated[str, Option(help="The counts' relative sd, such as 0.05, or learn. 0 is exact.")]
Holdout = Annotated[str, Option(help="Counted links to leave out and test on: a share such as 0.2, or ids a,b,c.")]
TollWeight = Annotated[float | None, Option(help="The time that a unit of toll is worth. Default: the file's, or 0.")]
DistanceWeight = Annotated[float | None, Option(help="The time that a unit of length is worth. Default: likewise.")]
PeriodMinutes = Annotated[float | None, Option(min=1e-3, help="A period's length, for capacities, GEH and SUMO.")]
RoadsFile = Annotated[Path, Option(help="A TNTP net file, a GMNS folder or a SUMO net file.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Level = Annotated[float, Option(help="The probability in each interval.")]
GeoJson = Annotated[bool, Option("--geojson", help="Also write the link table as links.geojson.")]
Forecast = Annotated[int, Option(help="How many coming periods to predict.")]


@dataclass(frozen=True, kw_only=True)
class Output:
    out: Annotated[Path, Option(help="The folder for the results.")] = Path("jtomo-results")
    quiet: Annotated[bool, Option("--quiet", help="Print only warnings and errors.")] = False


@dataclass(frozen=True, kw_only=True)
class Files(Output):
    encoding: Annotated[str | None, Option(help="The code page of files that are not Unicode, such as cp1251.")] = None
    decimal: Annotated[Literal["point", "comma"] | None, Option(help="The decimal mark, where it is unclear.")] = None
    date_order: Annotated[Literal["day-first", "month-first"] | None, Option(help="For dates such as 01/02/2025.")] = (
        None
    )
    timezone: Annotated[str | None, Option(help="The zone of time stamps that name none, such as Europe/London.")] = (
        None
    )
    sheet: Annotated[
        str | None, Option("--sheet", "--matrix", help="The sheet of a workbook, or the matrix of an OMX file.")
    ] = None
    lookup: Annotated[str | None, Option(help="The OMX lookup that names the zones.")] = None
    count_attribute: Annotated[str | None, Option(help="The attribute of SUMO edge data that holds the count.")] = None
    zones: Annotated[Path | None, Option(help="The zone file of a SUMO network.")] = None
    detectors: Annotated[Path | None, Option(help="The file that puts SUMO's loops on lanes.")] = None
    network_time: Annotated[str | None, Option(help="For GMNS's time-of-day tables: 08:00, or sat-08:00.")] = None
    column: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=HEADER",
            help="The header that holds a column. A+B joins text and adds numbers, and counts.link= names one table. "
            "May be repeated.",
        ),
    ] = None
    where: Annotated[list[str] | None, Option(metavar="HEADER=VALUE", help="Keep these rows. May be repeated.")] = None
    sum_rows: Annotated[bool, Option("--sum-rows", help="Add up rows that have the same key.")] = False


@dataclass(frozen=True, kw_only=True)
class OnNetwork(Files):
    network: Annotated[Path | None, Option(help="A TNTP, GMNS or SUMO network, for maps and counts by nodes.")] = None


@dataclass(frozen=True, kw_only=True)
class Chains(Output):
    seed: Seed = 0
    level: Level = 0.95
    chains: Annotated[int | None, Option(help="Chains, or starts, to run at once. Default: by the problem's size.")] = (
        None
    )
    draws: Annotated[int | None, Option(help="Draws to keep from each chain. Default: run until converged.")] = None
    max_seconds: Annotated[float | None, Option(help="Stop after this long. Default: 600 without --draws.")] = None
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in --out, if there is one.")] = False
    distributed: Annotated[bool, Option("--distributed", help="Share the chains with a SLURM or MPI job's tasks.")] = (
        False
    )
    coordinator: Annotated[str | None, Option(help="HOST:PORT of process 0, on a cluster without SLURM or MPI.")] = None
    processes: Annotated[int | None, Option(help="The number of processes, with --coordinator.")] = None
    process_id: Annotated[int | None, Option(help="This process's number from 0, with --coordinator.")] = None


@dataclass(frozen=True, kw_only=True)
class Running(Chains, OnNetwork):
    """What the four estimators take."""


@dataclass(frozen=True, kw_only=True)
class OnPairs(Running):
    omx: Annotated[bool, Option("--omx", help="Also write the OD table as matrix.omx.")] = False


@dataclass(frozen=True, kw_only=True)
class OnLinks(Running):
    geojson: GeoJson = False


@dataclass(frozen=True, kw_only=True)
class OnRoutes(OnLinks, OnPairs):
    sumo_draw: Annotated[int | None, Option(min=0, help="Also write this posterior draw as a SUMO route file.")] = None
    period_minutes: PeriodMinutes = None


@dataclass(frozen=True, kw_only=True)
class Assigning(OnNetwork):
    network: RoadsFile = field()  # pyright: ignore[reportGeneralTypeIssues, reportIncompatibleVariableOverride]
    seed: Seed = 0
    level: Level = 0.95
    geojson: GeoJson = False
    period_minutes: PeriodMinutes = None


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the fields of its first parameter's dataclass as further flags."""
    first, *own = inspect.signature(command).parameters.values()
    shared = inspect.signature(first.annotation).parameters

    @wraps(command)
    def flat(**values: Any) -> None:
        chosen = {kind: list(parse_choices(kind, values[kind])) for kind in ("column", "where") if values.get(kind)}
        values |= chosen
        try:
            command(first.annotation(**{name: values.pop(name) for name in shared if name in values}), **values)
        except Exit:
            # The readers of tables warn for themselves, but a command may have read only a network.
            for choice in (choice for choices in chosen.values() for choice in choices if choice.unheard_of):
                print(f"warning: {choice.warning}", file=sys.stderr)
            raise

    flat.__signature__ = inspect.Signature([*own, *shared.values()])  # pyright: ignore[reportAttributeAccessIssue]
    flat.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared.values())}
    return flat


def demand_in(network: Path | None) -> Path | None:
    """A GMNS folder's own demand."""
    return network / "demand.csv" if network is not None and (network / "demand.csv").is_file() else None


def as_flag(name: str, value: object) -> str:
    """How the command's users type the option that Python calls `name`."""
    flag = f"--{name.replace('_', '-')}"
    if name in ("column", "where") and isinstance(value, str) and re.search(r"[\s()<>|&;*]", value):
        value = f'"{value}"'
    return flag if value is None or value is True else f"{flag} {value}"


def number_or_learn(flag: str, text: str) -> float | Literal["learn"]:
    try:
        return "learn" if text == "learn" else float(text)
    except ValueError:
        raise InputError(f"{flag} is {text!r}. Give a number such as 0.05, or learn.") from None


def share_or_ids(text: str) -> float | list[str]:
    return (
        float(text) if re.fullmatch(r"0|0?\.\d+", text) else [link.strip() for link in text.split(",") if link.strip()]
    )
