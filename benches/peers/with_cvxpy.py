"""The paper's relaxation on IEEE 34, written anew with one dense PSD block for each snapshot."""

import csv
import warnings
from time import perf_counter
from typing import Any

import cvxpy
import numpy as np

from .cases import CASES, Grid, Phasors
from .ours import ROOT, Ours
from .report import Report
from .timing import BURST_S, milliseconds

cp: Any = cvxpy

READINGS = ROOT / "tests/data/exact-c2/readings.csv"
UNMETERED = ROOT / "tests/data/exact-c2/unmetered.csv"
# The paper's weight of the regulariser, on its base of 1 MVA.
ALPHA = 2.0
# Our solver's tolerance of about 1e-8 in the voltages, times admittances of up to some 1e4 pu.
SAME_PROBLEM_LIMIT = 1e-4


def admittance_matrix(grid: Grid) -> Phasors:
    """Y, in per unit of 1 MVA."""
    matrix = np.zeros((len(grid.ids),) * 2, complex)
    for start, end, r, x, g, b, ratio, shift_deg in grid.branches:
        series, tap = 1 / complex(r, x), ratio * np.exp(1j * np.radians(shift_deg))
        own = series + complex(g, b) / 2
        two_port = [[own / ratio**2, -series / tap.conjugate()], [-series / tap, own]]
        matrix[np.ix_([start, end], [start, end])] += two_port
    for bus, admittance in grid.shunts:
        matrix[bus, bus] += admittance
    return matrix


class DenseRelaxation:
    """Minimises α·Σ Tr(−B·V) under exact readings, zero injections and constant unmetered loads."""

    def __init__(self, grid: Grid) -> None:
        rows = list(csv.DictReader(READINGS.read_text().splitlines()))
        listed = csv.DictReader(UNMETERED.read_text().splitlines())
        self.unmetered = [grid.ids.index(int(row["bus"])) for row in listed]
        admittance, size = admittance_matrix(grid), len(grid.ids)
        times = sorted({row["time"] for row in rows})
        self.blocks = [cp.Variable((size, size), hermitian=True) for _ in times]
        self.loads = [-cp.sum(cp.multiply(admittance.conj(), block), axis=1) for block in self.blocks]
        self.equations = [self.loads[0][self.unmetered] == later[self.unmetered] for later in self.loads[1:]]
        known = [bus for bus in range(size) if bus not in (grid.source, *self.unmetered)]
        for time, block, load in zip(times, self.blocks, self.loads):
            powers = np.zeros(size, complex)
            for row in (row for row in rows if row["time"] == time):
                bus, value = grid.ids.index(int(row["bus"])), float(row["value"])
                if row["quantity"] == "v_pu":
                    self.equations.append(cp.real(block[bus, bus]) == value**2)
                else:
                    powers[bus] += {"p_kw": 1, "q_kvar": 1j}[row["quantity"]] * value / 1e3
            self.equations.append(load[known] == powers[known])
        self.cost: Any = -ALPHA * sum(cp.sum(cp.imag(load)) for load in self.loads)
        cones = [block >> 0 for block in self.blocks]
        self.problem = cp.Problem(cp.Minimize(self.cost), self.equations + cones)

    def insert(self, grid: Grid, reply: dict[str, Any]) -> None:
        """Sets the entries of V that the equations use to our solution. IEEE 34's branches point outward."""
        for block, squared, flows in zip(self.blocks, reply["squared_voltages"], reply["flows"]):
            matrix = np.diag(np.array(squared, complex))
            for (start, end, r, x, _, _, ratio, _), flow in zip(grid.branches, flows):
                entry = squared[start] / ratio - ratio * complex(r, -x) * complex(*flow)
                matrix[start, end], matrix[end, start] = entry, entry.conjugate()
            block.value = matrix

    def violation(self) -> float:
        """The largest error of an equation at the present values."""
        return float(np.max([np.max(equation.violation()) for equation in self.equations]))

    def answer(self) -> tuple[Any, Any]:
        """The present voltage magnitudes, and the unmetered loads in kVA."""
        magnitudes = np.sqrt(np.abs([np.diag(block.value) for block in self.blocks]))
        return magnitudes, 1e3 * self.loads[0].value[self.unmetered]


def compare(ours: Ours, report: Report, rounds: int, limit_s: float | None) -> None:
    """Times both, from formulation to solution. SCS runs once, and without a limit not at all."""
    grid = Grid(ours, CASES["ieee34"])
    files = {"readings": str(READINGS), "unmetered": str(UNMETERED)}
    reply = ours.ask("relax", **files, alpha=ALPHA, burst_s=rounds * BURST_S)
    if not reply["converged"]:
        report.failures.append("our relaxation did not converge")

    start = perf_counter()
    dense = DenseRelaxation(grid)
    formulation_s = perf_counter() - start
    # SCS may stop far from the optimum, so its answer cannot show that the problems are the same. This does.
    dense.insert(grid, reply)
    cost, (magnitudes, loads) = float(dense.cost.value), dense.answer()
    report.check("our cost's difference from the dense one", abs(cost - reply["objective"]), SAME_PROBLEM_LIMIT)
    violation = report.check("our error in the dense equations", dense.violation(), SAME_PROBLEM_LIMIT)

    def row(*cells: str) -> None:
        columns = ["Solver", "Status", "Time (ms)", "Times ours", "Cost", "Worst equation (pu)"]
        columns += ["Voltages from ours (pu)", "Unmetered loads from ours (kVA)"]
        report.row("The relaxation on IEEE 34, two snapshots", dict(zip(columns, cells, strict=True)))

    status = "optimal" if reply["converged"] else "not converged"
    row("feederscope", status, milliseconds(reply["seconds"]), "1", f"{cost:.5f}", violation, "–", "–")
    if limit_s is None:
        return
    start = perf_counter()
    with warnings.catch_warnings(action="ignore"):  # The status says that the solution is inaccurate.
        try:
            dense.problem.solve(solver=cp.SCS, time_limit_secs=limit_s, max_iters=10**9)
        except cp.SolverError:
            report.notes.append("SCS fails on the dense relaxation.")
            return
    solve_s = perf_counter() - start
    status = f"stopped at {limit_s:g} s" if solve_s >= limit_s else dense.problem.status
    seconds = formulation_s + solve_s
    cells = ["–"] * 4
    if dense.blocks[0].value is not None:
        their_magnitudes, their_loads = dense.answer()
        cells = [f"{float(dense.cost.value):.5f}", f"{dense.violation():.0e}"]
        cells += [f"{np.abs(their_magnitudes - magnitudes).max():.0e}", f"{np.abs(their_loads - loads).max():.3g}"]
    row("cvxpy, dense, SCS", status, milliseconds(seconds), f"{seconds / reply['seconds']:,.0f}", *cells)
