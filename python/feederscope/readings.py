"""Readings on their way in, and their times on the way out."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any, Literal, TypeAlias, cast

import numpy as np
import numpy.typing as npt
import pandas as pd

from . import _native
from .grid import FilePath, Grid

Table: TypeAlias = pd.DataFrame | FilePath
ReadingsLike: TypeAlias = Table | Sequence[Table] | None

_SENSOR_COLUMNS = ("bus", "phase", "to_bus", "branch", "branch_end", "quantity")
_NEEDED_COLUMNS = {"time", "bus", "quantity", "value", "sigma"}
# A time of day or a count of seconds is less than this, and any date after 1970 is more.
_YEAR_S = 365 * 86400


@dataclass(frozen=True, kw_only=True)
class Format:
    """What files of readings may leave open. Most need none of it; where one does, the error names the option.

    Attributes:
        meter_table: Where each meter of an export is: meter, bus, and optionally phase, to_bus, multiplier, nominal_v.
        meter: Whose a file without a column of meters is, where its name or title does not say.
        skip_unknown_meters: Whether to leave out the meters that the meter table lacks. The notes count them.
        sign: What is positive, where a column's name does not say.
        volts: What volts are measured between, where a column's name does not say.
        interval_s: The time that energy is counted over. The default is that between a meter's rows.
        column: Columns to read under another name, such as `{"Bezug": "import kWh"}`.
        voltage_error: The sigma of an export's voltages in percent. The default is 0.2.
        power_error: The sigma of its powers and currents in percent. The default is 1.
        accuracy_class: Both from the meters' class, such as 0.5.
        power_floor: The least sigma of a power. The default is 0.01 kW.
        time_zone: The zone of times that have none, such as `Europe/Berlin`. Results are given in it.
        date_order: Of dates such as 01/06/2026.
        decimal_mark: Of numbers such as 1.234.
        encoding: Of a file that is not Unicode. The default is windows-1252.
        sheet: Of a workbook. The default is each one that has readings.
        align_s: How far apart the times of one snapshot may be. The default is under 60.
    """

    meter_table: Table | None = None
    meter: int | str | None = None
    skip_unknown_meters: bool = False
    sign: Literal["consumption", "generation"] | None = None
    volts: Literal["line-to-line", "line-to-neutral"] | None = None
    interval_s: float | None = None
    column: Mapping[str, str] = field(default_factory=dict)
    voltage_error: float | None = None
    power_error: float | None = None
    accuracy_class: float | None = None
    power_floor: float | None = None
    time_zone: str | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    decimal_mark: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None
    align_s: float | None = None


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """An index that has a name or holds times is part of the table."""
    if isinstance(table.index, pd.DatetimeIndex) and table.index.name is None and "time" not in table.columns:
        table = table.rename_axis("time")
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return table.reset_index(named) if named else table


def content(table: Table) -> bytes:
    """A table as the bytes of a file."""
    if isinstance(table, pd.DataFrame):
        return _with_index_as_columns(table).to_csv(index=False).encode()
    if not isinstance(table, str | os.PathLike):
        raise TypeError(f"a table is a DataFrame or a path, and not a {type(table).__name__}")
    return Path(table).read_bytes()


def _codes(column: pd.Series[Any]) -> tuple[npt.NDArray[np.integer[Any]], pd.Index[Any]]:
    """Each row's code, from -1 for an empty cell, and the distinct values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.codes.to_numpy(), column.cat.categories
    return pd.factorize(column)


def _columns(table: pd.DataFrame) -> dict[str, object] | None:
    """A long table with each distinct time and sensor spelled once, unless it needs the reader of whole tables."""
    names = set(table.columns)
    if (
        table.empty
        or not table.columns.is_unique
        or not _NEEDED_COLUMNS <= names <= {*_NEEDED_COLUMNS, *_SENSOR_COLUMNS}
    ):
        return None
    if not all(pd.api.types.is_numeric_dtype(table[name]) for name in ("value", "sigma")):
        return None
    time_codes, times = pd.factorize(table["time"])
    if time_codes.min() < 0:
        return None
    sensor_names = [name for name in _SENSOR_COLUMNS if name in names]
    keys, room = np.zeros(len(table), np.int32), 1
    for name in sensor_names:
        codes, distinct = _codes(table[name])
        room *= len(distinct) + 1
        if room > np.iinfo(np.int32).max:
            keys = keys.astype(np.int64, copy=False)
        if room > np.iinfo(np.int64).max:
            return None
        keys *= len(distinct) + 1
        keys += codes
    sensor_codes, distinct_keys = pd.factorize(keys)
    some_row = np.empty(len(distinct_keys), np.uint32)
    some_row[sensor_codes] = np.arange(len(table), dtype=np.uint32)
    sensors = table.iloc[some_row][sensor_names].assign(time=0, value=0, sigma=1)
    moments = pd.DataFrame({"time": times, "bus": 1, "quantity": "v_pu", "value": range(len(times)), "sigma": 1})
    return {
        "times": moments.to_csv(index=False),
        "sensors": sensors.to_csv(index=False),
        "time_codes": time_codes.astype(np.uint32).tobytes(),
        "sensor_codes": sensor_codes.astype(np.uint32).tobytes(),
        "values": table["value"].to_numpy(np.float64, na_value=np.nan).tobytes(),
        "sigmas": table["sigma"].to_numpy(np.float64, na_value=np.nan).tobytes(),
    }


def _zone_of(tables: Sequence[Table]) -> tzinfo | None:
    kinds = (kind for table in tables if isinstance(table, pd.DataFrame) for kind in table.dtypes)
    return next((kind.tz for kind in kinds if isinstance(kind, pd.DatetimeTZDtype)), None)


def _written_zone(labels: Sequence[str]) -> tzinfo | None:
    """The offset that all labels end with, or UTC if they have several."""
    offsets = set()
    for label in labels:
        found = re.search(r":\d\d(?:[.,]\d+)?\s*(?:(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?|Z|UTC|GMT)$", label)
        if found is None:
            return None
        sign, hours, minutes = found.groups("0")
        offsets.add(timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if sign == "-" else 1))
    return timezone(offsets.pop()) if len(offsets) == 1 else timezone.utc


def _times(moments: Sequence[tuple[str, float | None]], zone: tzinfo | str | None) -> pd.Index[Any]:
    """The snapshots' times as the user had them: timestamps in their zone, numbers, or names."""
    labels = [label for label, _ in moments]
    seconds = np.array([time_s for _, time_s in moments], np.float64)
    numbers = pd.to_numeric(pd.Series(labels, dtype=object), errors="coerce")
    if numbers.notna().all():
        return cast("pd.Index[Any]", pd.Index(numbers))
    if not (np.abs(seconds) > _YEAR_S).all():
        return pd.Index(labels)
    stamps = pd.DatetimeIndex(pd.to_datetime(np.round(seconds * 1e6).astype(np.int64), unit="us", utc=True))
    try:
        return stamps.tz_convert(zone or _written_zone(labels))
    except KeyError:
        # A POSIX rule is a zone that pandas does not know.
        return stamps


def read(
    grid: Grid, readings: ReadingsLike, format: Format | None, three_phase: bool
) -> tuple[_native.Readings, pd.Index[Any]]:
    """The readings in the library's form, and the time of each snapshot."""
    format = format or Format()
    options = {each.name: getattr(format, each.name) for each in fields(format)}
    options["three_phase"] = three_phase
    options["meter"] = None if format.meter is None else str(format.meter)
    options["column"] = list(format.column.items())
    options["meter_table"] = None if format.meter_table is None else content(format.meter_table)

    is_one = isinstance(readings, str) or not isinstance(readings, Sequence)
    given = cast(Sequence[Table], [] if readings is None else [readings] if is_one else readings)
    tables = [_with_index_as_columns(one) if isinstance(one, pd.DataFrame) else one for one in given]
    native = None
    if len(tables) == 1 and isinstance(tables[0], pd.DataFrame) and (columns := _columns(tables[0])):
        native = _native.Readings.from_columns(grid._file, columns, options)
    if native is None:
        unnamed = "the DataFrame (whose first row is line 2)"
        files = [(unnamed if isinstance(table, pd.DataFrame) else str(table), content(table)) for table in tables]
        native = _native.Readings.from_files(grid._file, files, options)
    return native, _times(native.times(), _zone_of(tables) or format.time_zone)
