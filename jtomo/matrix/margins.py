"""From the totals that a user gives, to whole-number margins that some table can meet."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jtomo.base.errors import InputError, check_choice, listing, option
from jtomo.matrix.mcmc.feasible_tables import MOST_TRIPS, Mask, Table, fill, shortage
from jtomo.matrix.problem import MatrixProblem

Totals = Float[np.ndarray, " zone"]
ROUNDED = "fractional totals were rounded to whole trips"


class Margins(NamedTuple):
    """One table that meets the margins, and warnings about how they were mended."""

    table: Table
    warnings: list[str]


def settle(problem: MatrixProblem, allowed: Mask, balance: str | None) -> Margins:
    """Balance the totals if asked, round them if they are fractional, and refuse those that no table can meet."""
    name = problem.source[0].name
    real, warnings = balanced(problem.departures, problem.arrivals, balance, name)
    total = round((real[0].sum() + real[1].sum()) / 2)
    if not 0 < total < MOST_TRIPS:
        remedy = "Give them in hundreds or thousands." if total else "Give numbers of trips, not shares."
        raise InputError(f"{name}: the totals add up to {total:,} trips, and 1 to {MOST_TRIPS:,} are allowed. {remedy}")
    whole = _round_to(real[0], total), _round_to(real[1], total)
    table = fill(np.zeros(allowed.shape, np.int64), allowed, *whole)
    if any((totals % 1 != 0).any() for totals in real):
        warnings.append(f"{name}: {ROUNDED}, keeping the sum of {total:,}.")
        if table.sum() < total and (other := _any_rounding(*real, allowed, total)) is not None:
            table = other
    if table.sum() < total:
        raise _impossible(problem, table, allowed, *whole)
    return Margins(table, warnings)


def balanced(
    departures: Totals, arrivals: Totals, balance: str | None, name: str
) -> tuple[tuple[Totals, Totals], list[str]]:
    sums = {"departures": float(departures.sum()), "arrivals": float(arrivals.sum())}
    both = " and ".join(f"the {side} add up to {value:.12g}" for side, value in sums.items())
    if balance is not None:
        check_choice("balance", balance, (*sums, "mean"))
    # Less than half a trip is the error of printing fractions, and rounding removes it.
    if abs(sums["departures"] - sums["arrivals"]) < 0.5:
        return (departures, arrivals), []
    if not all(sums.values()):
        raise InputError(f"{name}: {both}. Fill in the column that is all zero.")
    if balance is None:
        raise InputError(
            f"{name}: {both}, but every trip both departs and arrives. Correct the totals, or say which sum to keep "
            f"with {option('balance', 'departures')}, {option('balance', 'arrivals')} or {option('balance', 'mean')}. "
            f"If they are miscounted, give {option('total_error', 'learn')}."
        )
    target = sums.get(balance, sum(sums.values()) / 2)
    scaled = departures * (target / sums["departures"]), arrivals * (target / sums["arrivals"])
    return scaled, [f"{name}: {both}. They were scaled to balance at {target:.12g}."]


def _round_to(totals: Totals, total: int) -> Int[np.ndarray, " zone"]:
    """Round down, and then up again where the remainders are largest."""
    whole = np.floor(totals).astype(np.int64)
    whole[np.argsort(whole - totals, kind="stable")[: total - whole.sum()]] += 1
    return whole


def _any_rounding(departures: Totals, arrivals: Totals, allowed: Mask, total: int) -> Table | None:
    """A table for some other rounding of each total, where the nearest one leaves a group of zones out of balance."""
    low, high = ([side(totals).astype(np.int64) for totals in (departures, arrivals)] for side in (np.floor, np.ceil))
    table = np.zeros(allowed.shape, np.int64)
    # Filling never lowers a margin, so what must be reached is filled first.
    for margins in (low, (low[0], high[1]), (high[0], low[1]), high):
        table = fill(table, allowed, margins[0], margins[1], total - table.sum())
    reached = table.sum() == total and (table.sum(axis=1) >= low[0]).all() and (table.sum(axis=0) >= low[1]).all()
    return table if reached else None


def _impossible(
    problem: MatrixProblem, table: Table, allowed: Mask, departures: np.ndarray, arrivals: np.ndarray
) -> InputError:
    """Name the smaller of two proofs: origins with too few places to go, or destinations with too few to come from."""
    proofs = shortage(table, allowed, departures), shortage(table.T, allowed.T, arrivals)
    side = int(len(proofs[1][0]) < len(proofs[0][0]))
    sides = [(problem.origins, departures), (problem.destinations, arrivals)]
    zones, partners = proofs[side]
    ids, totals = sides[side]
    partner_ids, partner_totals = sides[1 - side]
    names = [ids[zone] for zone in zones]
    others = listing(partner_ids[zone] for zone in partners)
    verb, way, opposite = (("depart from", "go to", "arrive"), ("arrive at", "come from", "depart"))[side]
    reach = f"only zone {others}, where {partner_totals[partners].sum():,} {opposite}" if others else "no zone"
    return problem.source[0].error(
        names,
        f"{totals[zones].sum():,} trips {verb} zone {listing(names)}, but {problem.source[1].name} lets them {way} "
        f"{reach}. An absent pair or an infinite cost forbids the trip. Allow more pairs, or correct the totals. "
        f"If they are miscounted, give {option('total_error', 'learn')}.",
    )
