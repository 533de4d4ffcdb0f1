"""What an estimate holds."""

from __future__ import annotations

import html
import io
import re
from collections.abc import MutableMapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from . import _native
from .errors import InputError
from .grid import FilePath
from .model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NATIVE_COLUMNS = ("v_pu", "angle_deg", "p_kw", "q_kvar", "v_sigma", "angle_sigma", "p_sigma", "q_sigma")
_COLUMNS = ("v_pu", "angle_deg", "p_kw", "q_kvar", "v_sigma", "p_sigma", "q_sigma", "angle_sigma")
_FILED_AND_FOUND = ("what", "bus", "to_bus", "phase", "filed", "value", "sigma")
_FINDING_COLUMNS = (*_FILED_AND_FOUND, "confidence", "effect", "since", "rivals", "text")
_ROWS_IN_NOTEBOOK = 10


def state_table(table: tuple[Sequence[tuple[int | str, str | None]], bytearray], times: pd.Index[Any]) -> pd.DataFrame:
    places, buffer = table
    numbers = np.frombuffer(buffer, np.float64).reshape(-1, 2 + len(_NATIVE_COLUMNS))
    snapshot, place = numbers[:, 0].astype(np.intp), numbers[:, 1].astype(np.intp)
    columns: dict[str, Any] = {"time": times[snapshot], "bus": pd.Index([bus for bus, _ in places])[place]}
    if any(phase for _, phase in places):
        columns["phase"] = pd.Index([phase for _, phase in places])[place]
    columns |= {name: numbers[:, 2 + _NATIVE_COLUMNS.index(name)] for name in _COLUMNS}
    return pd.DataFrame(columns)


def _from_csv(text: str, times: pd.Index[Any], labels: Sequence[str]) -> pd.DataFrame:
    """One of the library's tables, with the user's times and ids."""

    def name(cell: str) -> int | str | None:
        # An apostrophe keeps a spreadsheet from taking a name for a formula.
        cell = re.sub(r"^'(?=\s*[=+\-@])", "", cell)
        return int(cell) if re.fullmatch(r"0|-?[1-9]\d*", cell) else cell or None

    names = ("time", "branch", "from_bus", "to_bus")
    table = pd.read_csv(
        io.StringIO(text),
        dtype=dict.fromkeys(names, "category"),
        keep_default_na=False,
        na_values=[""],
        float_precision="round_trip",
    )
    position = {name(label): index for index, label in enumerate(labels)}
    for column in table.columns.intersection(list(names)):
        codes, cells = table[column].cat.codes.to_numpy(), [name(cell) for cell in table[column].cat.categories]
        distinct = times[[position[cell] for cell in cells]] if column == "time" else pd.Index(cells)
        table[column] = pd.Series(distinct).reindex(codes).array
    return table


class Result:
    """An estimate of some snapshots. It prints as a summary, and pickles.

    Attributes:
        state: A row for each time, bus and phase, with v_pu, angle_deg, p_kw and q_kvar, and their sigmas v_sigma,
            angle_sigma, p_sigma and q_sigma. An infinite sigma marks an undetermined value. Where a bus's phases are
            undetermined and their total is known, that has a row without a phase.
        findings: From `learn`, what is wrong in the records, with the largest effect first: what, bus, to_bus, phase,
            filed, value, sigma, confidence, effect, since, rivals, and the same in words as text. Otherwise empty.
        model: From `learn`, the `Model`.
        warnings: A line for each thing that was amiss, such as a misfit or an undetermined load.
        notes: What the readers passed over or assumed.
        is_complete: Whether every snapshot has an estimate that converged.
    """

    def __init__(self, outcome: _native.Outcome, readings: _native.Readings, times: pd.Index[Any]) -> None:
        self.state = state_table(outcome.take_table(), times)
        labels = [label for label, _ in readings.times()]
        self._branches = [_from_csv(text, times, labels) for text in outcome.take_branches() or []]
        # Ids stay what they are beside empty cells.
        found = pd.DataFrame(outcome.findings(), columns=list(_FINDING_COLUMNS), dtype=object)
        found["since"] = pd.Series(times, labels).groupby(level=0).first().reindex(found["since"]).array
        self.findings = found.astype(dict.fromkeys(("sigma", "confidence", "effect"), float))
        model = outcome.model()
        self.model = None if model is None else Model(model)
        self.warnings = [f"no estimate {failure}" for failure in outcome.failures()] + outcome.warnings()
        self.notes = readings.notes()
        self.is_complete = outcome.shortfall() is None
        self._summary = outcome.summary()
        self._unmetered = outcome.unmetered()
        self._report: _native.Outcome | str | None = outcome

    @property
    def unmetered(self) -> pd.DataFrame:
        """The rows of `state` for the loads that no meter reads."""
        rows = self.state[self.state["bus"].isin([bus for bus, _ in self._unmetered])]
        if "phase" not in rows:
            return rows
        # A load between two phases has a part on each.
        parts = {(bus, part) for bus, phase in self._unmetered for part in phase or "abc"}
        is_part = np.array([place in parts for place in zip(rows["bus"], rows["phase"], strict=True)], bool)
        return rows[pd.Series(is_part, rows.index) | rows["phase"].isna()]

    @property
    def branches(self) -> pd.DataFrame:
        """With `branches=True`, each branch's flows, currents, losses and loading at each time, with their sigmas."""
        return self._branch_table(0)

    @property
    def losses(self) -> pd.DataFrame:
        """With `branches=True`, the losses of the whole grid at each time, with their sigmas."""
        return self._branch_table(1)

    def _branch_table(self, which: int) -> pd.DataFrame:
        if not self._branches:
            raise InputError("there are no branch results, as the estimate was made without branches=True")
        return self._branches[which]

    def at(self, time: object = None) -> pd.DataFrame:
        """The rows of one time, by default the last, indexed by bus and phase."""
        times = self.state["time"]
        if time is None and len(times):
            time = times.iloc[-1]
        rows = self.state[times == time]
        if rows.empty:
            raise InputError(f"there is no estimate at {time!r}")
        return rows.drop(columns="time").set_index([name for name in ("bus", "phase") if name in rows])

    def to_pandapower(self, net: MutableMapping[str, Any], time: object = None) -> None:
        """Writes one time, by default the last, to `net.res_bus_est`, in pandapower's columns and units.

        An undetermined value is NaN. A three-phase estimate gives its mean voltage, the angle of its first phase
        and its total power.
        """
        rows = self.at(time).reset_index()
        for value, sigma in zip(_NATIVE_COLUMNS[:4], _NATIVE_COLUMNS[4:], strict=True):
            rows[value] = rows[value].where(np.isfinite(rows[sigma]))
        is_total = rows["phase"].isna() if "phase" in rows else pd.Series(False, rows.index)
        by_bus, totals = rows[~is_total].groupby("bus", sort=False), rows[is_total].set_index("bus")
        is_whole = by_bus.count().eq(by_bus.size(), axis=0)
        powers = by_bus[["p_kw", "q_kvar"]].sum().where(is_whole).fillna(totals[["p_kw", "q_kvar"]]) / 1000
        table = pd.DataFrame(
            {
                "vm_pu": by_bus["v_pu"].mean().where(is_whole["v_pu"]),
                "va_degree": by_bus["angle_deg"].first(),
                "p_mw": powers["p_kw"],
                "q_mvar": powers["q_kvar"],
            }
        )
        missing = net["bus"].index[net["bus"]["in_service"]].difference(table.index)
        if len(missing):
            raise InputError(f"bus {missing[0]} of the net is not in this estimate, which is of another grid")
        # pandapower has no result at a bus that no source reaches.
        net["res_bus_est"] = table[table["vm_pu"] != 0].reindex(net["bus"].index)

    def plot(self, bus: int | str | None = None) -> Figure:
        """Draws the voltages and the largest unmetered loads over time, or one bus's series, with 95 % bands."""
        from . import plots

        return plots.overview(self.state, self.unmetered) if bus is None else plots.one_bus(self.state, bus)

    def _html(self) -> str | None:
        if isinstance(self._report, _native.Outcome):
            self._report = self._report.html()
        return self._report

    def to_html(self, path: FilePath | None = None) -> str:
        """The report as one page that needs no network, which is also written to `path` if one is given."""
        page = self._html()
        if page is None:
            raise InputError("there is no report, as the estimate was made with report=False")
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page

    def __getstate__(self) -> dict[str, object]:
        self._html()
        return self.__dict__

    def __repr__(self) -> str:
        return self._summary

    def _repr_html_(self) -> str:
        first, *rest = (html.escape(line) for line in self._summary.splitlines())
        shown = "".join(f"<li>{line}</li>" for line in rest[:_ROWS_IN_NOTEBOOK])
        more = f"<li>and {len(rest) - _ROWS_IN_NOTEBOOK} more lines</li>" * (len(rest) > _ROWS_IN_NOTEBOOK)
        loads = self.unmetered
        latest = loads[loads["time"] == loads["time"].iloc[-1]] if len(loads) else loads
        table = latest.to_html(index=False, max_rows=_ROWS_IN_NOTEBOOK, float_format=lambda x: f"{x:.4g}")
        caption = f"<p>The unmetered loads at the last time:</p>{table}" * (len(latest) > 0)
        return f"<p><b>Estimate of {first}</b></p><ul>{shown}{more}</ul>{caption}"
