"""Grids, from files or from pandapower."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from . import _native

FilePath: TypeAlias = str | os.PathLike[str]
GridLike: TypeAlias = "Grid | FilePath | Mapping[str, Any]"


class Grid:
    """A grid that has been read. Every call also takes a path or a net in its place; this saves reading it again.

    It pickles with the content of its files, so that it needs none of them where it is unpickled.

    Args:
        source: The path of an OpenDSS, pandapower, MATPOWER or power-grid-model file, or a pandapower net.
        frequency: Of a power-grid-model grid, in Hz. The default is 50.
    """

    def __init__(self, source: FilePath | Mapping[str, Any], *, frequency: float | None = None) -> None:
        if isinstance(source, str | os.PathLike):
            path = Path(source)
            name, content = str(path), path.read_bytes()
            title = "/".join(part for part in (path.absolute().parent.name, path.name) if part)
        elif isinstance(source, Mapping) and isinstance(source.get("bus"), pd.DataFrame):
            import pandapower

            name, content = "the pandapower net", pandapower.to_json(source).encode()
            title = str(source.get("name") or "A pandapower net")
        else:
            raise TypeError(f"a grid is a path, a pandapower net or a Grid, and not a {type(source).__name__}")
        self.__setstate__((title, name, {name: content}, frequency))
        # A file that is no grid should be refused here, and not at its first use.
        _ = self._description

    def __getstate__(self) -> tuple[str, str, dict[str, bytes], float | None]:
        return self.title, self._name, self._file.sources(), self._frequency

    def __setstate__(self, state: tuple[str, str, dict[str, bytes], float | None]) -> None:
        self.title, self._name, sources, self._frequency = state
        self._file = _native.GridFile(self._name, sources, self._frequency)

    @cached_property
    def _description(self) -> tuple[list[tuple[int | str, float]], int, bool, list[str]]:
        return self._file.describe()

    @property
    def buses(self) -> pd.DataFrame:
        """The nominal voltage `nominal_kv` of each bus, by its id."""
        return pd.DataFrame(self._description[0], columns=["bus", "nominal_kv"]).set_index("bus")

    @property
    def notes(self) -> list[str]:
        """What the reader passed over or assumed."""
        return list(self._description[3])

    def power_flow(self, *, three_phase: bool = False) -> pd.DataFrame:
        """The power flow at the file's loads, with the columns bus, [phase,] v_pu, angle_deg, p_kw and q_kvar.

        An OpenDSS circuit is always solved in three phases.
        """
        rows = [(*place, *figures) for place, figures in self._file.power_flow(three_phase)]
        return without_empty_phase(pd.DataFrame(rows, columns=["bus", "phase", "v_pu", "angle_deg", "p_kw", "q_kvar"]))

    def __repr__(self) -> str:
        buses, branches, is_three_phase, _ = self._description
        return f"<Grid {self.title}: {len(buses)} buses, {branches} branches{', three-phase' * is_three_phase}>"


def as_grid(grid: GridLike) -> Grid:
    return grid if isinstance(grid, Grid) else Grid(grid)


def without_empty_phase(table: pd.DataFrame) -> pd.DataFrame:
    """A balanced grid's tables have no column `phase`."""
    return table if table["phase"].notna().any() else table.drop(columns="phase")
