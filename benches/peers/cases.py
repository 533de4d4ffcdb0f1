"""The grids, and the noisy readings that every tool gets."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .ours import Ours

Floats = NDArray[np.float64]
Phasors = NDArray[np.complex128]

VOLTAGE_SIGMA_PU = 0.002
POWER_SIGMA_SHARE = 0.01
# A meter on a phase without load still has an error: that of a load of this share of the mean.
SMALLEST_LOAD_SHARE = 0.01


@dataclass(frozen=True)
class Case:
    """A grid: "ieee34", "random", or a file in $FEEDERSCOPE_DATA/grids."""

    title: str
    grid: str
    buses: int = 0
    loops: int = 0
    three_phase: bool = False

    def location(self) -> str | None:
        """What benches/peer.rs calls the grid, unless it is a file and there is no data folder."""
        if self.grid in ("ieee34", "random"):
            return self.grid
        data = os.environ.get("FEEDERSCOPE_DATA")
        return str(Path(data, "grids", self.grid).resolve()) if data else None


CASES = {
    "ieee34": Case("IEEE 34", "ieee34"),
    "case533mt_hi": Case("`case533mt_hi`", "case533mt_hi.m"),
    "case1197": Case("`case1197`", "case1197.m"),
    "1000": Case("Random radial", "random", 1_000),
    "10000": Case("Random radial", "random", 10_000),
    "100000": Case("Random radial", "random", 100_000),
    "case118": Case("`case118`, meshed", "case118.m"),
    "meshed": Case("Random, 10 loops", "random", 1_000, loops=10),
    "european-lv": Case("European LV, three-phase", "european-lv.json", three_phase=True),
}


class Branch(NamedTuple):
    """An ideal transformer at the start, then a π section, in per unit of 1 MVA."""

    start: int
    end: int
    r: float
    x: float
    g: float
    b: float
    ratio: float
    shift_deg: float


@dataclass(frozen=True)
class Readings:
    """One snapshot, with a row for each meter and a column for each phase."""

    voltage_pu: Floats
    power_kva: Phasors
    power_sigma_kva: Floats


class Grid:
    """A case's grid, and its true state in two snapshots. A bus is its position in `ids`."""

    def __init__(self, ours: Ours, case: Case) -> None:
        reply = ours.ask(
            "export",
            grid=case.location(),
            buses=case.buses,
            loops=case.loops,
            three_phase=case.three_phase,
        )
        self.case = case
        self.ids: list[int] = reply["ids"]
        self.kv: list[float] = reply["kv"]
        self.branches = [Branch(*row) for row in reply["branches"]]
        self.shunts = [(int(bus), complex(g, b)) for bus, g, b in reply["shunts"]]
        self.source: int = reply["source"]
        self.loaded: list[int] = reply["loaded"]
        self.constant: list[int] = reply["constant"]
        self.voltage_meters = sorted({self.source, *range(0, len(self.ids), 3)})
        self.voltages, self.loads_kva = self.states(reply["states"])

    def states(self, rows: object) -> tuple[Phasors, Phasors]:
        """The voltages and loads in a reply, by snapshot, bus and phase."""
        phases = 3 if self.case.three_phase else 1
        table = np.array(rows, dtype=float).reshape(-1, len(self.ids), phases, 4)
        magnitude, angle_deg, p_kw, q_kvar = np.moveaxis(table, -1, 0)
        return magnitude * np.exp(1j * np.radians(angle_deg)), p_kw + 1j * q_kvar

    def is_line(self, branch: Branch) -> bool:
        """Whether a branch is nothing but a series impedance and a capacitance."""
        same_level = self.kv[branch.start] == self.kv[branch.end]
        return same_level and (branch.ratio, branch.shift_deg, branch.g) == (1, 0, 0)

    def readings(self, snapshot: int) -> Readings:
        """P and Q share one sigma, since the iterative linear method cannot weigh them apart."""
        noise = np.random.default_rng(snapshot).standard_normal
        voltage = np.abs(self.voltages[snapshot, self.voltage_meters])
        power = self.loads_kva[snapshot, self.loaded]
        size = np.abs(power)
        sigma = POWER_SIGMA_SHARE * np.maximum(size, SMALLEST_LOAD_SHARE * size.mean())
        return Readings(
            voltage + VOLTAGE_SIGMA_PU * noise(voltage.shape),
            power + sigma * (noise(power.shape) + 1j * noise(power.shape)),
            sigma,
        )

    def distance_pu(self, one: Phasors, other: Phasors) -> float:
        """The largest difference of two sets of voltages, once their angles agree at the source."""
        turn = np.exp(1j * np.angle(np.vdot(other[self.source], one[self.source])))
        return float(np.abs(one - other * turn).max())
