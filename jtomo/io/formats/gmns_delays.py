"""Delay curves from GMNS's capacity and lanes, and from the VDF fields that DTALite and Path4GMNS add."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jtomo.base.errors import InputError
from jtomo.io.formats.delay_fields import LANE_RULE, TOWN_SPEED, DelayFields, lane_capacities, rising
from jtomo.io.formats.gmns_folder import changed
from jtomo.io.formats.gmns_units import Units, link_ends, units
from jtomo.io.reading import Reading
from jtomo.io.tables.read import read_table
from jtomo.io.tables.schema import Schema
from jtomo.io.tables.table import Table
from jtomo.network.graph import DelayCurves, Network

_TYPES = ("facility_type", "link_type", "link_type_name")
_FIELDS = Schema(
    "links",
    [("link_id", "from_node_id", "to_node_id")],
    ("capacity", "lanes", "VDF_cap", "VDF_alpha", "VDF_beta", "toll", *_TYPES),
    synonyms={
        "capacity": "lane_capacity capacity_per_lane",
        "lanes": "number_of_lanes num_lanes",
        "VDF_cap": "vdf_cap1 vdf_capacity vdf_capacity1",
        "VDF_alpha": "vdf_alpha1 bpr_alpha bpr_alpha1 alpha bpr_b b",
        "VDF_beta": "vdf_beta1 bpr_beta bpr_beta1 beta bpr_power power",
        "toll": "vdf_toll vdf_toll1 vdf_tollauto1",
    },
)
_UNITS = Schema("configuration", [("long_length",), ("speed",)], ("long_length", "speed"))


def delays(
    network: Network,
    links: Table,
    rows: Int[np.ndarray, " link"],
    link_file: Path,
    config: Mapping[str, str],
    changes: pd.DataFrame,
) -> DelayCurves:
    """`links` is the table that gave the network, and `rows` the place in it of each directed link.

    `changes` has the values that hold at the time of day.
    """
    try:
        # Read apart from the other columns, so that doubt over these cannot stop a job that needs no delays.
        extra = read_table(link_file, _FIELDS, replace(links.reading)).cells
    except InputError as error:
        return DelayCurves(capacities=np.full(len(rows), np.inf), fault=str(error))
    cells = links.cells.join(extra.drop(columns=list(_FIELDS.forms[0])))
    fields = DelayFields(changed(replace(links, cells=cells), "link_id", changes), links.ids("link_id"))
    lengths, speeds = fields.numbers("length"), fields.numbers("free_speed")
    unit = units(config, lengths, link_ends(network.shapes, fields.links))

    b, power = fields.numbers("VDF_alpha"), fields.numbers("VDF_beta")
    whole, per_lane = (fields.numbers(name, signed=True, infinite=True) for name in ("VDF_cap", "capacity"))
    lanes = fields.numbers("lanes")
    lacking = np.isnan(whole) & np.isnan(per_lane)
    stated_zero = np.where(np.isnan(whole), (per_lane <= 0) | (lanes == 0), whole <= 0)
    free = _connectors(network, fields.table) & (lacking | (stated_zero & np.isnan(b))) & (b != 0) & (power != 0)
    fields.assume(free, "The time is taken as constant on {} marked as a connector or at a centroid, with no capacity.")
    b, power = fields.shape(np.where(free, 0, b), power)
    rises = rising(b, power, network.times[: len(links)])

    by_lane, by_rule = np.isnan(whole) & rises, lacking & rises
    for column, wrong in (
        ("VDF_cap", rises & (whole <= 0)),
        ("capacity", by_lane & (per_lane <= 0)),
        ("lanes", by_lane & (lanes == 0) & ~(per_lane <= 0)),
    ):
        remedy = "Give a value above 0, or a VDF_alpha of 0 for a constant time."
        fields.fault(wrong, column, f"leaves it no capacity, though its time rises with flow. {remedy}")
    lanes = fields.filled(lanes, "number of lanes", 1, by_lane)
    fields.assume(by_rule, f"The capacity of {{}} with none is taken from the speed: {LANE_RULE}.")
    fields.assume(by_rule & ~(speeds > 0), f"For that capacity, the speed is taken as {TOWN_SPEED} km/h on {{}}.")
    usual = lane_capacities(np.where(speeds > 0, speeds * unit.kmh, TOWN_SPEED))
    per_lane = np.where(by_rule, usual, per_lane)
    capacities = np.where(np.isnan(whole), np.where(lanes == 0, 0, per_lane) * lanes, whole)
    if own_period := not np.isnan(whole).all():
        fields.assume(by_lane, "An hour's capacity stands in for that of the demand's period on {} with no VDF_cap1.")

    time_scale, time_unit = _time_scale(fields, unit, lengths, speeds, bool((by_rule & (speeds > 0)).any()))
    lengths, tolls = fields.priced("length", lengths), _tolls(fields)
    return fields.curves(
        capacities[rows],
        b[rows],
        power[rows],
        lengths=None if lengths is None else lengths[rows],
        tolls=None if tolls is None else tolls[rows],
        minutes=None if own_period else 60.0,
        time_scale=time_scale,
        time_unit=time_unit,
        guessed=bool(lacking.all() and by_rule.any()),
    )


def configured_units(file: Path | None, reading: Reading) -> Mapping[str, str]:
    if file is not None:
        with suppress(InputError):  # It names no units, which are then inferred.
            cells = read_table(file, _UNITS, replace(reading)).cells
            return {name: str(cells[name].iloc[0]) for name in cells.columns}
    return {}


def _connectors(network: Network, links: Table) -> Bool[np.ndarray, " row"]:
    ends = zip(network.tails[: len(links)], network.heads[: len(links)], strict=True)
    at_centroid = [tail in network.closed or head in network.closed for tail, head in ends]
    named = [links.cells[name].str.contains("(?i)connector|centroid").to_numpy() for name in _TYPES if name in links]
    return np.any([at_centroid, *named], axis=0)


def _tolls(fields: DelayFields) -> Float[np.ndarray, " row"] | None:
    if "toll" in fields.table:
        # OpenStreetMap says only whether a road has a toll.
        flags = fields.table.cells["toll"].str.lower().isin(["yes", "no", "true", "false"]).to_numpy()
        if flags.any() and (flags | fields.blank("toll")).all():
            fields.assume(flags, "The toll is a yes or no on {}, so tolls cannot be priced.")
            return None
    return fields.priced("toll")


def _time_scale(
    fields: DelayFields,
    unit: Units,
    lengths: Float[np.ndarray, " row"],
    speeds: Float[np.ndarray, " row"],
    speeds_set_capacities: bool,
) -> tuple[float, str | None]:
    """From the network's times to minutes. Those are the given times, or else length over speed, or else all 1."""
    given, every = ~np.isnan(fields.numbers("free_flow_time")), np.ones(len(lengths), bool)
    guesses = [unit.speed_guess] * int(speeds_set_capacities)
    if given.all():
        scale = 1.0, "minutes"
    elif np.isnan(lengths).all():
        fields.assume(every, "With no lengths, the free-flow time is taken as 1 on {}.")
        scale = 1.0, None
    else:
        if timed := (speeds > 0).any():
            fields.assume(~(speeds > 0), "The speed is taken as the median one on {} with none.")
        else:
            fields.assume(every, f"The speed is taken as {TOWN_SPEED} km/h on {{}} with none.")
        guesses = [unit.length_guess, unit.speed_guess if timed else None]
        scale = 60 * unit.metres / 1000 / (unit.kmh if timed else TOWN_SPEED), "minutes"
    if any(guesses):
        words = ", and ".join(filter(None, guesses))
        fields.assume(every, f"On {{}}, {words}, for want of `long_length` or `speed` in config.csv.")
    return scale
