"""Long series, against power-grid-model's own batch call."""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from . import with_pgm
from .cases import CASES, Grid
from .estimation import LIMITS_PU
from .ours import Ours
from .report import Report
from .timing import BURST_S, Turn, milliseconds, race, turn

TITLE = "Series, against PGM's batch call (ms a snapshot)"
SNAPSHOTS = 200
WEEKS = "european-lv-weeks"


def _add_row(report: Report, work: str, snapshots: int, ours: float, theirs: float) -> None:
    cells = {"PGM": milliseconds(theirs / snapshots), "feederscope": milliseconds(ours / snapshots)}
    report.row(TITLE, {"Work": work, **cells, "Ratio": f"{ours / theirs:.2f}"})


def _timed(ours: Ours, window: int, read_out: str) -> Turn:
    return lambda: ours.ask("series", problem="series", window=window, read_out=read_out, burst_s=BURST_S)["seconds"]


def compare_single(ours: Ours, report: Report, rounds: int) -> None:
    """Snapshots of 1,000 buses, each with fresh noise and solved alone. Both tools get the same readings."""
    grid = Grid(ours, CASES["1000"])
    with TemporaryDirectory() as folder:
        path, updates = Path(folder, "input.json"), Path(folder, "updates.json")
        with_pgm.write_input(grid, grid.readings(0), path)
        peer = with_pgm.Batch(grid, path, SNAPSHOTS)
        peer.write_updates(updates)
        ours.ask("load_series", input=str(path), updates=str(updates))
    answer = np.array(ours.ask("magnitudes", problem="series")["magnitudes"]).reshape(SNAPSHOTS, -1)
    distance = float(np.abs(answer - peer.magnitudes()).max())
    report.check("A series: the distance of PGM from our estimate", distance, LIMITS_PU["linear"])
    turns = {"PGM": turn(peer.solve), "nothing": _timed(ours, 1, "nothing"), "all": _timed(ours, 1, "all")}
    seconds = race(turns, rounds)
    _add_row(report, f"{SNAPSHOTS} snapshots of 1,000 buses", SNAPSHOTS, seconds["nothing"], seconds["PGM"])
    _add_row(report, "The same, with every value and sigma", SNAPSHOTS, seconds["all"], seconds["PGM"])


def compare_weeks(ours: Ours, report: Report) -> None:
    """A history with unmetered homes, which PGM refuses. It gets as many snapshots with every home metered."""
    data = os.environ.get("FEEDERSCOPE_DATA")
    if not data:
        report.notes.append("`weeks` is skipped, as FEEDERSCOPE_DATA is not set.")
        return
    case, grid = Path(data, "cases", WEEKS).resolve(), Grid(ours, CASES["european-lv"])
    snapshots = ours.ask("load_history", grid=str(case / "grid.json"), readings=str(case / "readings.csv"))["snapshots"]
    with TemporaryDirectory() as folder:
        path = Path(folder, "input.json")
        with_pgm.write_input(grid, grid.readings(0), path)
        peer = with_pgm.Batch(grid, path, snapshots)

    def learn() -> float:
        return float(ours.ask("learn", problem="series", burst_s=0)["seconds"])

    seconds = race({"ours": _timed(ours, 2, "checks"), "PGM": turn(peer.solve), "learning": learn}, 1)
    _add_row(report, f"`{WEEKS}`, with every value, sigma and check", snapshots, seconds["ours"], seconds["PGM"])
    _add_row(report, f"Learning `{WEEKS}`, with its audit", snapshots, seconds["learning"], seconds["PGM"])
