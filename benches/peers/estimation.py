"""One case: the answers of all estimators, and then their times."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from power_grid_model.errors import PowerGridError  # type: ignore[attr-defined, unused-ignore]

from . import with_pgm
from .cases import VOLTAGE_SIGMA_PU, Grid, Phasors
from .ours import Ours
from .report import Report
from .timing import BURST_S, Turn, milliseconds, race, turn

# pandapower takes its measurements one call at a time, so larger grids take minutes to set up.
PANDAPOWER_BUSES = 1_200
LIMITS_PU = {
    # It solves approximate equations, whose optimum lies a fraction of a meter's error from the true one.
    "linear": VOLTAGE_SIGMA_PU / 4,
    # It minimises the same sum.
    "Newton": 1e-6,
    # So does this, but for its zero injections, which are very accurate readings.
    "pandapower": 1e-6,
}
# No other tool couples snapshots, so our estimates are also held against the truth, in their own sigmas.
TRUTH_LIMIT_SIGMAS = 6.0
# The truth has a mean squared residual of about 1 sigma², and the optimum has less.
MISFIT_LIMIT = 1.5
COUPLED = {"priors": "With priors", "bare": "Bare"}


class Comparison:
    """The tools on one grid. One that finds no answer is shown as failed, and is not timed."""

    def __init__(self, ours: Ours, grid: Grid, report: Report) -> None:
        self.ours, self.grid, self.report = ours, grid, report
        self.name = f"{grid.case.title} ({len(grid.ids):,} buses)"
        self.turns: dict[str, Turn] = {}
        self.distances: dict[str, str] = {}
        self.steps: dict[str, int] = {}
        self.failed: set[str] = set()

    def run(self, rounds: int, pandapower: bool, coupled: bool, bare_buses: int) -> None:
        """Adds the case's rows to the report."""
        grid = self.grid
        with TemporaryDirectory() as folder:
            paths = [Path(folder, f"{snapshot}.json") for snapshot in range(2)]
            for snapshot, path in enumerate(paths):
                with_pgm.write_input(grid, grid.readings(snapshot), path)
            self.ours.ask(
                "load",
                first=str(paths[0]),
                second=str(paths[1]),
                three_phase=grid.case.three_phase,
                unmetered=[grid.ids[bus] for bus in grid.constant],
            )
            answer = self._enter_ours("single", "cold", "prepared")[0]
            for method in with_pgm.METHODS:
                self._enter_pgm(method, paths[0], answer)
        if self.failed.issuperset(with_pgm.METHODS):
            self.report.notes.append(f"{self.name}: only the truth checks our answer.")
        if pandapower and not grid.case.three_phase and len(grid.ids) <= PANDAPOWER_BUSES:
            self._enter_pandapower(answer)
        if coupled:
            self._enter_ours("priors", "prepared")
            if len(grid.ids) <= bare_buses:
                self._enter_ours("bare", "prepared")
            else:
                self.report.notes.append(f"{self.name}: bare loads are left out; see `--bare-buses`.")
        self._write(race(self.turns, rounds), coupled)

    def _enter_ours(self, problem: str, *modes: str) -> Phasors:
        # Noisy readings hardly determine bare loads. Their optimum is far from the truth and beyond the reach of
        # linear error bars, so only its fit is checked. To miss it is shown as a failure, as a peer's is.
        determined = problem != "bare"
        reply = self.ours.ask("solve", problem=problem, sigmas=determined)
        what = f"{self.name}: our estimate ({problem})"
        voltages = self.grid.states(reply["states"])[0]
        distance = max(map(self.grid.distance_pu, voltages, self.grid.voltages))
        self.distances[problem], self.steps[problem] = f"{distance:.0e}", reply["steps"]
        if not reply["converged"]:
            self.failed.add(problem)
            (self.report.failures if determined else self.report.notes).append(f"{what} does not converge.")
            return voltages
        self.report.check(f"{what}: the mean squared residual", reply["misfit"], MISFIT_LIMIT)
        if determined:
            errors = np.abs(voltages) - np.abs(self.grid.voltages[: len(voltages)])
            worst = np.abs(errors.ravel() / np.array(reply["sigmas"], dtype=float)).max()
            self.report.check(f"{what}: the worst voltage error in sigmas", worst, TRUTH_LIMIT_SIGMAS)

        def timed(mode: str) -> Turn:
            return lambda: self.ours.ask(mode, problem=problem, burst_s=BURST_S)["seconds"]

        self.turns |= {f"{problem} {mode}": timed(mode) for mode in modes}
        return voltages

    def _enter_pgm(self, method: str, path: Path, answer: Phasors) -> None:
        peer = with_pgm.Estimator(self.grid, path, method)
        try:
            self._compare(method, peer.voltages(), answer)
        except PowerGridError as error:
            self._fail(method, f"power-grid-model's {method} method", error)
        else:
            self.turns[f"{method} cold"] = turn(peer.cold)
            self.turns[f"{method} prepared"] = turn(peer.prepared)

    def _enter_pandapower(self, answer: Phasors) -> None:
        from . import with_pandapower  # It takes seconds to import.

        peer = with_pandapower.Estimator(self.grid, self.grid.readings(0))
        try:
            peer.solve()
        except with_pandapower.NotConverged:
            peer.start_from(self.grid.voltages[1, :, 0])
            self.report.notes.append(
                f"{self.name}: pandapower fails from a flat start, so it is given the other snapshot's true state."
            )
        try:
            self._compare("pandapower", peer.voltages(), answer)
        except with_pandapower.NotConverged as error:
            self._fail("pandapower", "pandapower", error)
        else:
            self.turns["pandapower cold"] = turn(peer.solve)

    def _compare(self, tool: str, theirs: Phasors, answer: Phasors) -> None:
        what = f"{self.name}: the distance of {tool} from our estimate"
        distance = self.grid.distance_pu(theirs, answer)
        self.distances[tool] = self.report.check(what, distance, LIMITS_PU[tool])

    def _fail(self, tool: str, title: str, error: Exception) -> None:
        self.failed.add(tool)
        cause = str(error).strip().partition("\n")[0]
        self.report.notes.append(f"{self.name}: {title} fails with {type(error).__name__}: {cause}")

    def _absent(self, tool: str) -> str:
        return "fails" if tool in self.failed else "–"

    def _write(self, seconds: dict[str, float], coupled: bool) -> None:
        def time(tool: str, mode: str) -> str:
            best = seconds.get(f"{tool} {mode}")
            return milliseconds(best) if best else self._absent(tool)

        def pgm(mode: str, snapshots: int = 1) -> float | None:
            keys = (f"{method} {mode}" for method in with_pgm.METHODS)
            return min((snapshots * seconds[key] for key in keys if key in seconds), default=None)

        def ratio(key: str, theirs: float | None) -> str:
            return f"{seconds[key] / theirs:.2f}" if theirs and key in seconds else "–"

        start = {"Grid": self.grid.case.title, "Buses": f"{len(self.grid.ids):,}"}
        for mode in ("cold", "prepared"):
            row = start | {f"PGM {method}": time(method, mode) for method in with_pgm.METHODS}
            if mode == "cold":
                row["pandapower"] = time("pandapower", mode)
            row["feederscope"] = time("single", mode)
            row["Ratio to faster PGM"] = ratio(f"single {mode}", pgm(mode))
            if mode == "prepared":
                row["Steps"] = str(self.steps["single"])
            self.report.row(f"One snapshot, {mode} (ms)", row)

        if coupled:
            two = pgm("prepared", 2)
            row = start | {"Two of PGM": milliseconds(two) if two else "fails"}
            for problem, title in COUPLED.items():
                row[title] = time(problem, "prepared")
                row[f"{title}: ratio"] = ratio(f"{problem} prepared", two)
                row[f"{title}: steps"] = str(self.steps.get(problem, "–"))
            self.report.row("Two coupled snapshots, every fifth load unmetered, prepared (ms)", row)

        columns = {f"PGM {method}": method for method in with_pgm.METHODS}
        columns |= {"pandapower": "pandapower", "Truth": "single"}
        columns |= {f"Truth, coupled {title.lower()}": problem for problem, title in COUPLED.items()}
        cells = {title: self.distances.get(tool, self._absent(tool)) for title, tool in columns.items()}
        self.report.row("Largest distance from our voltage phasors (pu)", start | cells)
