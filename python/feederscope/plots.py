"""Pictures of a result, with matplotlib."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .errors import InputError

_BAND_SIGMAS = 1.96
_MOST_LOADS = 4
# A few points are marked, as a single one draws no line.
_MOST_MARKED = 30


def _panels(count: int, times: pd.Series[Any]) -> tuple[Figure, list[Axes]]:
    figure, grid = plt.subplots(count, sharex=True, squeeze=False, figsize=(9, 1 + 1.7 * count), layout="constrained")
    panels = list(grid[:, 0])
    for axes in panels:
        axes.grid(alpha=0.3)
    if pd.api.types.is_datetime64_any_dtype(times):
        locator = AutoDateLocator(tz=times.dt.tz)
        panels[-1].xaxis.set_major_locator(locator)
        panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=times.dt.tz))
    else:
        panels[-1].xaxis.set_major_locator(MaxNLocator(8, integer=True))
    panels[-1].set_xlabel("time")
    return figure, panels


def _band(axes: Axes, rows: pd.DataFrame, column: str, label: str | None = None) -> None:
    """Draws a column with its 95 % band. Undetermined values are gaps."""
    sigma = rows[column[0] + "_sigma"]
    value, half = rows[column].where(np.isfinite(sigma)), _BAND_SIGMAS * sigma
    (line,) = axes.plot(rows["time"], value, label=label, linewidth=1, marker="." if len(rows) <= _MOST_MARKED else "")
    axes.fill_between(rows["time"], value - half, value + half, color=line.get_color(), alpha=0.25, linewidth=0)
    if len(rows) == 1:
        axes.errorbar(rows["time"], value, half.where(np.isfinite(half)), color=line.get_color(), capsize=3)
    if value.isna().all():
        axes.text(0.5, 0.5, "undetermined", transform=axes.transAxes, ha="center", color="grey")


def _name(bus: object, phase: object = None) -> str:
    # Between two dollar signs matplotlib would read a formula.
    return f"bus {bus}".replace("$", r"\$") + (f" phase {phase}" if isinstance(phase, str) else "")


def overview(state: pd.DataFrame, unmetered: pd.DataFrame) -> Figure:
    keys = [name for name in ("bus", "phase") if name in state]
    loads = list(unmetered.groupby(keys, dropna=False, sort=False))
    loads.sort(key=lambda load: -load[1]["p_kw"].where(np.isfinite(load[1]["p_sigma"]), 0).abs().mean())
    figure, panels = _panels(1 + min(len(loads), _MOST_LOADS), state["time"])
    known = state[np.isfinite(state["v_sigma"]) & (state["v_pu"] > 0)]
    voltages = known.groupby("time", sort=False)["v_pu"]
    _band(panels[0], known.loc[voltages.idxmax()], "v_pu", "highest")
    _band(panels[0], known.loc[voltages.idxmin()], "v_pu", "lowest")
    panels[0].set_title("Voltage, with 95 % bands", loc="left", fontsize=10)
    panels[0].set_ylabel("pu")
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    for axes, (place, rows) in zip(panels[1:], loads, strict=False):
        _band(axes, rows, "p_kw")
        axes.set_title(f"Unmetered load at {_name(*place)}", loc="left", fontsize=10)
        axes.set_ylabel("kW")
    return figure


def one_bus(state: pd.DataFrame, bus: int | str) -> Figure:
    rows = state[state["bus"].isin([bus, str(bus), *([int(bus)] if str(bus).isdecimal() else [])])]
    if rows.empty:
        raise InputError(f"bus {bus} is not in the grid")
    figure, panels = _panels(3, state["time"])
    parts = list(rows.groupby(rows["phase"].fillna("total"))) if "phase" in rows else [("", rows)]
    for axes, (column, unit) in zip(panels, [("v_pu", "pu"), ("p_kw", "kW"), ("q_kvar", "kvar")], strict=True):
        for phase, part in parts:
            if part[column].notna().any():
                _band(axes, part, column, str(phase))
        axes.set_ylabel(unit)
    panels[0].set_title(f"Voltage and load at {_name(bus)}, with 95 % bands", loc="left", fontsize=10)
    if "phase" in rows:
        panels[1].legend(ncols=len(parts))
    return figure
