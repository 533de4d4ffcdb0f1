"""Estimating a grid's state from its readings."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Literal, TypeAlias

import pandas as pd

from . import _native
from .errors import FeederscopeWarning, InputError, NoSolutionError
from .grid import GridLike, as_grid
from .model import ModelLike, as_model
from .readings import Format, ReadingsLike, Table, content, read
from .result import Result, state_table

Progress: TypeAlias = Callable[[str, int, int], object]


def _settings(unmetered: Table | None, model: ModelLike | None, **given: object) -> dict[str, object]:
    for name in ("window", "horizon"):
        count = given.get(name)
        if isinstance(count, int) and count < 1:
            raise InputError(f"{name} is {count}, and must be at least 1")
    usual = {"window": None, "horizon": None, "method": "auto", "loss": "wls", "tolerances": None, "billed": None}
    off = dict.fromkeys(("follow_steps", "second_solutions", "learn", "branches"), False)
    given["unmetered"] = None if unmetered is None else content(unmetered)
    given["model"] = None if model is None else as_model(model)._native
    return {**usual, **off, **given}


def _run(
    grid: GridLike,
    readings: ReadingsLike,
    settings: dict[str, object],
    *,
    three_phase: bool,
    format: Format | None,
    report: bool,
    limits: tuple[float, float] | None,
    progress: Progress | None,
) -> Result:
    grid = as_grid(grid)
    native, times = read(grid, readings, format, three_phase)
    page = (grid.title, None if limits is None else (limits[0], limits[1])) if report else None
    outcome = _native.run(native, settings, page, progress)
    result = Result(outcome, native, times)
    failures = outcome.failures()
    if result.state.empty:
        raise (
            NoSolutionError(f"there is no estimate {failures[0]}") if failures else InputError("there are no readings")
        )
    if shortfall := outcome.shortfall():
        warnings.warn(f"{shortfall}; see the result's warnings", FeederscopeWarning, stacklevel=3)
    return result


def estimate(
    grid: GridLike,
    readings: ReadingsLike = None,
    *,
    model: ModelLike | None = None,
    window: int | None = None,
    unmetered: Table | None = None,
    method: Literal["auto", "newton", "relaxation"] = "auto",
    loss: Literal["wls", "wlav", "huber"] = "wls",
    reject_bad_data: bool = False,
    follow_steps: bool = False,
    second_solutions: bool = False,
    three_phase: bool = False,
    format: Format | None = None,
    branches: bool = False,
    report: bool = True,
    limits: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimates each voltage and load, in windows of snapshots that the slowness of unmetered loads couples.

    A window that fails does not lose the others: there is a `FeederscopeWarning`, and the result says which.

    Args:
        grid: A path, a pandapower net or a `Grid`.
        readings: A DataFrame or a path, or a list of them. A long table has the columns time, bus, quantity (v_pu,
            p_kw, q_kvar, i_a), value and sigma, and optionally phase and to_bus; anything else is read as a meter
            export. Without any, the grid's own measurements are used.
        model: What `learn` found earlier, or its file. The estimate then rests on the calibrated grid and meters and
            on the loads' habits.
        window: How many snapshots are solved together. The default is 2, 96 with a model, or 1 for the grid's own
            measurements.
        unmetered: What is known of the unmetered loads: bus, and optionally phase, drift_kw, drift_kvar, kvar_per_kw,
            kvar_sigma, forecast_kw, forecast_sigma and rating_kva. Others are taken as constant.
        method: The optimum, Gauss-Newton alone, or the semidefinite relaxation.
        loss: Least squares, or a robust loss.
        reject_bad_data: Whether to leave out the readings that the others contradict. The warnings list them.
        follow_steps: Whether to find unmetered loads that jump, and follow them.
        second_solutions: Whether to search each window for other loads that fit as well, which is slow.
        three_phase: Whether to solve each phase. Readings with a phase imply it.
        format: What the readings leave open, such as their time zone or where each meter is.
        branches: Whether to gather `Result.branches` and `Result.losses`.
        report: Whether to gather what `Result.to_html` needs. False saves time and memory.
        limits: The report's voltage limits in pu. The default is each bus's own, or 0.9 and 1.1.
        progress: Called now and then with the stage's name, the steps that are done, and all of them.

    Raises:
        InputError: For a fault in the grid, the readings or an option.
        NoSolutionError: If no window has an estimate.
    """
    settings = _settings(
        unmetered,
        model,
        branches=branches,
        window=window,
        method=method,
        loss=loss,
        reject_bad_data=reject_bad_data,
        follow_steps=follow_steps,
        second_solutions=second_solutions,
    )
    return _run(
        grid,
        readings,
        settings,
        three_phase=three_phase,
        format=format,
        report=report,
        limits=limits,
        progress=progress,
    )


def learn(
    grid: GridLike,
    readings: ReadingsLike,
    *,
    model: ModelLike | None = None,
    tolerances: Mapping[str, float] | None = None,
    billed: Table | None = None,
    unmetered: Table | None = None,
    reject_bad_data: bool = False,
    three_phase: bool = False,
    format: Format | None = None,
    branches: bool = False,
    report: bool = True,
    limits: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimates a whole history while it learns the loads, calibrates the grid and the meters, and audits the records.

    It needs no tuning. The result has `findings` and a `model`, and its error bars include what is still unknown of
    the calibration. The arguments that are not listed are those of `estimate`.

    Args:
        model: An earlier model to update. The readings must be newer than those that it was learned from.
        tolerances: How far the records may be off, in percent; 0 trusts them. The keys, with their defaults, are
            impedance (20), common_impedance (12), ratio (2), no_load (1), voltage_offset (the readings' sigma) and
            power_gain (half their sigma). The key `all` stands for each, and later keys override it.
        billed: The energy billed to unmetered customers: bus, optionally phase, from, to and kwh.
        unmetered: Ratings, forecasts and power factors of the unmetered loads, where any are known.
    """
    settings = _settings(
        unmetered,
        model,
        learn=True,
        tolerances=None if tolerances is None else list(tolerances.items()),
        billed=None if billed is None else content(billed),
        reject_bad_data=reject_bad_data,
        branches=branches,
    )
    return _run(
        grid,
        readings,
        settings,
        three_phase=three_phase,
        format=format,
        report=report,
        limits=limits,
        progress=progress,
    )


def track(
    grid: GridLike,
    readings: ReadingsLike,
    *,
    model: ModelLike | None = None,
    horizon: int = 15,
    unmetered: Table | None = None,
    reject_bad_data: bool = False,
    follow_steps: bool = False,
    three_phase: bool = False,
    format: Format | None = None,
    branches: bool = False,
    report: bool = True,
    limits: tuple[float, float] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimates each snapshot from those up to it alone, as in real time. `Tracker` does so as they arrive.

    Args:
        horizon: The snapshots over which a forecast or a power factor holds. The rest are those of `estimate`.
    """
    settings = _settings(
        unmetered, model, branches=branches, horizon=horizon, reject_bad_data=reject_bad_data, follow_steps=follow_steps
    )
    return _run(
        grid,
        readings,
        settings,
        three_phase=three_phase,
        format=format,
        report=report,
        limits=limits,
        progress=progress,
    )


class Tracker:
    """Follows a grid as its readings arrive. The arguments are those of `track`.

    The first readings that it is given settle which loads are metered, and whether it solves each phase.
    """

    def __init__(
        self,
        grid: GridLike,
        *,
        model: ModelLike | None = None,
        horizon: int = 15,
        unmetered: Table | None = None,
        reject_bad_data: bool = False,
        follow_steps: bool = False,
        three_phase: bool = False,
        format: Format | None = None,
    ) -> None:
        self._grid, self._format, self._three_phase = as_grid(grid), format, three_phase
        settings = _settings(
            unmetered, model, horizon=horizon, reject_bad_data=reject_bad_data, follow_steps=follow_steps
        )
        self._native = _native.Tracker(settings)

    def update(self, readings: ReadingsLike) -> pd.DataFrame:
        """Takes in one or more new snapshots, and returns their rows as in `Result.state`.

        A snapshot that does not converge or does not fit gives a `FeederscopeWarning`.
        """
        native, times = read(self._grid, readings, self._format, self._three_phase)
        table, doubtful = self._native.update(native)
        if doubtful:
            message = f"{len(doubtful)} of {len(times)} snapshots do not converge or do not fit, first {doubtful[0]}"
            warnings.warn(message, FeederscopeWarning, stacklevel=2)
        return state_table(table, times)
