"""What a layout of meters can see, and how to see more."""

from __future__ import annotations

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import pandas as pd

from . import _native
from .errors import InputError
from .grid import Grid, GridLike, as_grid, without_empty_phase
from .readings import Format, ReadingsLike, Table, content, read

Bus: TypeAlias = int | str
Place: TypeAlias = Bus | tuple[Bus, str]

_INVERTER_OPTIONS = ("rating_kva", "min_power_factor", "max_curtailment", "min_output_kw")


@dataclass(frozen=True, repr=False, eq=False)
class Observability:
    """What a layout of meters determines. It prints as a report.

    Attributes:
        is_observable: Whether every voltage and load is determined.
        deficiency: How many independent readings are missing for that.
        buses: For each bus and phase voltage_determined and load_determined, and the sigmas to expect: v_sigma,
            p_sigma and q_sigma.
        svg: A picture of the feeder that shows the dark parts.
    """

    is_observable: bool
    deficiency: int
    buses: pd.DataFrame
    svg: str
    _report: str

    def __repr__(self) -> str:
        return self._report

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._report)}</pre>{self.svg}"


@dataclass(frozen=True, repr=False, eq=False)
class Plan:
    """Meters to add or set-points to apply, and what they bring. It prints as a report.

    Attributes:
        table: From `place` bus, to_bus, phase, kind and cost; from `probe` snapshot, bus, phase, output_kw and
            output_kvar.
        error_before: The expected error of the loads or voltages that count, as things are.
        error_after: The same with the plan.
        unit: That of both errors.
    """

    table: pd.DataFrame
    error_before: float
    error_after: float
    unit: str
    _report: str

    def __repr__(self) -> str:
        return self._report

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._report)}</pre>"


def _id(bus: object) -> str:
    # A column with gaps holds 802 as 802.0.
    return str(int(bus)) if isinstance(bus, float) and bus.is_integer() else str(bus)


def _place(place: object) -> str:
    bus, phase = place if isinstance(place, tuple) else (place, None)
    return _id(bus) if phase is None else f"{_id(bus)}:{phase}"


def _places(places: Iterable[Place]) -> list[str]:
    return [_place(places)] if isinstance(places, str | int) else [_place(place) for place in places]


def _rows(table: pd.DataFrame, what: str, needed: Sequence[str], optional: Sequence[str]) -> list[dict[Any, Any]]:
    """Each row with its filled cells."""
    if unknown := [name for name in table.columns if name not in (*needed, *optional)]:
        raise InputError(f"{what}: the column {unknown[0]!r} is none of {', '.join((*needed, *optional))}")
    rows = [{name: cell for name, cell in row.items() if pd.notna(cell)} for row in table.to_dict("records")]
    for label, row in zip(table.index, rows, strict=True):
        if missing := [name for name in needed if name not in row]:
            raise InputError(f"{what}, row {label}: {missing[0]} is missing")
    return rows


def _tolerances(given: Mapping[str, float] | str | None) -> tuple[bool, list[tuple[str, float]]]:
    if isinstance(given, str) and given != "typical":
        raise InputError(f'tolerances is {given!r}, and must be "typical" or a dictionary of percentages')
    return given == "typical", list(given.items()) if isinstance(given, Mapping) else []


def _layout(
    grid: Grid,
    readings: ReadingsLike,
    format: Format | None,
    places: tuple[Iterable[Place], Iterable[Place], Iterable[Place]],
    flow: Iterable[tuple[Bus, Bus]],
    loads: Table | None,
    three_phase: bool,
) -> dict[str, object]:
    return {
        "readings": None if readings is None else read(grid, readings, format, three_phase)[0],
        **dict(zip(("metered", "unmetered", "voltage"), map(_places, places), strict=True)),
        "flow": [(_id(bus), _id(toward)) for bus, toward in flow],
        "loads": None if loads is None else content(loads),
        "three_phase": three_phase,
        "tolerances": _tolerances(None),
    }


def _aim(loads: Iterable[Place] | None, voltages: Iterable[Place] | None) -> tuple[list[str] | None, list[str] | None]:
    return None if loads is None else _places(loads), None if voltages is None else _places(voltages)


def check(
    grid: GridLike,
    readings: ReadingsLike = None,
    *,
    metered: Iterable[Place] = (),
    unmetered: Iterable[Place] = (),
    voltage: Iterable[Place] = (),
    flow: Iterable[tuple[Bus, Bus]] = (),
    loads: Table | None = None,
    snapshots: int = 2,
    voltage_error: float = 0.1,
    power_error: float = 0.5,
    tolerances: Mapping[str, float] | Literal["typical"] | None = None,
    three_phase: bool = False,
    format: Format | None = None,
) -> Observability:
    """Says what a layout of meters determines on a grid, and how well.

    Without `readings`, the voltage of each source is read, and so is the power of each load that is in no list.
    A place is a bus, or `(bus, phase)`.

    Args:
        grid: A path, a pandapower net or a `Grid`.
        readings: Readings whose sensors take the place of those defaults.
        metered: The places whose voltage, active and reactive power are read.
        unmetered: The places whose load is not read, and is constant over the snapshots.
        voltage: The places with a sensor of voltage alone.
        flow: Sensors of active and reactive power, each at a bus on the branch toward another.
        loads: A table of unmetered loads, with drifts, power factors and forecasts.
        snapshots: How many are solved together.
        voltage_error: The sigma of a voltage reading in percent.
        power_error: The same for power and current.
        tolerances: How far the records may be off, in percent, with the keys of `learn`; "typical" takes its defaults.
            What is not given is taken as exact.
        three_phase: Whether to treat each phase on its own. A place with a phase implies it.
        format: What the readings leave open.
    """
    grid = as_grid(grid)
    layout = _layout(grid, readings, format, (metered, unmetered, voltage), flow, loads, three_phase)
    layout |= {"snapshots": snapshots, "voltage_error": voltage_error, "power_error": power_error}
    layout["tolerances"] = _tolerances(tolerances)
    report, svg, is_observable, deficiency, verdicts = _native.check(grid._file, layout)
    rows = [(*place, has_voltage, has_load, *sigmas) for place, has_voltage, has_load, sigmas in verdicts]
    names = ["bus", "phase", "voltage_determined", "load_determined", "v_sigma", "p_sigma", "q_sigma"]
    return Observability(is_observable, deficiency, without_empty_phase(pd.DataFrame(rows, columns=names)), svg, report)


def place(
    grid: GridLike,
    readings: ReadingsLike = None,
    *,
    goal: Literal["budget", "rank", "criterion"] = "budget",
    budget: float = 1,
    candidates: pd.DataFrame | Iterable[Place] | None = None,
    for_loads: Iterable[Place] | None = None,
    for_voltages: Iterable[Place] | Literal["all"] | None = None,
    metered: Iterable[Place] = (),
    unmetered: Iterable[Place] = (),
    voltage: Iterable[Place] = (),
    flow: Iterable[tuple[Bus, Bus]] = (),
    loads: Table | None = None,
    snapshots: int = 2,
    voltage_error: float = 0.1,
    power_error: float = 0.5,
    tolerances: Mapping[str, float] | Literal["typical"] | None = None,
    three_phase: bool = False,
    format: Format | None = None,
) -> Plan:
    """Recommends where to add meters. The arguments that describe the present ones are those of `check`.

    Args:
        goal: The meters within `budget` that lower the error the most, cheap ones that give full rank, or the
            cheapest that meet the path criterion.
        budget: The most that the new meters may cost.
        candidates: The places that a smart meter may go to at a cost of 1, by default all. Or a table with the column
            bus, and optionally to_bus, phase, kind (smart, voltage, power or current) and cost.
        for_loads: The loads whose error counts. The default is all unmetered ones.
        for_voltages: The voltages whose error counts, in their place.
    """
    grid = as_grid(grid)
    layout = _layout(grid, readings, format, (metered, unmetered, voltage), flow, loads, three_phase)
    layout |= {"snapshots": snapshots, "voltage_error": voltage_error, "power_error": power_error}
    layout["tolerances"] = _tolerances(tolerances)
    offers: list[tuple[str, str | None, str, float]] | None = None
    if isinstance(candidates, pd.DataFrame):
        offers = [
            (
                _place((row["bus"], row.get("phase"))),
                _id(row["to_bus"]) if "to_bus" in row else None,
                row.get("kind", "smart"),
                row.get("cost", 1),
            )
            for row in _rows(candidates, "candidates", ["bus"], ["to_bus", "phase", "kind", "cost"])
        ]
    elif candidates is not None:
        offers = [(name, None, "smart", 1) for name in _places(candidates)]
    aim = _aim(for_loads, for_voltages)
    report, before, after, unit, rows = _native.place(grid._file, layout, aim, (goal, budget), offers)
    return Plan(pd.DataFrame(rows, columns=["bus", "to_bus", "phase", "kind", "cost"]), before, after, unit, report)


def probe(
    grid: GridLike,
    readings: ReadingsLike = None,
    *,
    inverters: pd.DataFrame,
    limits: tuple[float, float] = (0.9, 1.1),
    load_range: tuple[float, float] = (1, 1),
    for_loads: Iterable[Place] | None = None,
    for_voltages: Iterable[Place] | Literal["all"] | None = None,
    metered: Iterable[Place] = (),
    unmetered: Iterable[Place] = (),
    voltage: Iterable[Place] = (),
    flow: Iterable[tuple[Bus, Bus]] = (),
    loads: Table | None = None,
    snapshots: int = 2,
    voltage_error: float = 0.1,
    power_error: float = 0.5,
    three_phase: bool = False,
    format: Format | None = None,
) -> Plan:
    """Designs inverter set-points that reveal the unmetered loads. Other arguments are those of `check` and `place`.

    Args:
        inverters: A table with the columns bus and available_kw, and optionally phase, rating_kva, min_power_factor
            (by default 0.9), and max_curtailment (by default 1) or min_output_kw.
        limits: The voltage limits in pu.
        load_range: The multiples of its nominal power between which each unmetered load may be while the limits
            still hold.
    """
    grid = as_grid(grid)
    layout = _layout(grid, readings, format, (metered, unmetered, voltage), flow, loads, three_phase)
    layout |= {"snapshots": snapshots, "voltage_error": voltage_error, "power_error": power_error}
    units = [
        (_place((row["bus"], row.get("phase"))), row["available_kw"], [row.get(name) for name in _INVERTER_OPTIONS])
        for row in _rows(inverters, "inverters", ["bus", "available_kw"], ["phase", *_INVERTER_OPTIONS])
    ]
    if any(curtailment is not None and least is not None for *_, (_, _, curtailment, least) in units):
        raise InputError("inverters: give max_curtailment or min_output_kw, not both")
    aim, ranges = _aim(for_loads, for_voltages), [(low, high) for low, high in (limits, load_range)]
    report, before, after, unit, points = _native.probe(grid._file, layout, aim, units, ranges)
    rows = [(snapshot, *where, kw, kvar) for snapshot, where, kw, kvar in points]
    table = pd.DataFrame(rows, columns=["snapshot", "bus", "phase", "output_kw", "output_kvar"])
    return Plan(table, before, after, unit, report)
