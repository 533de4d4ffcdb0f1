"""power-grid-model: its input, which feederscope reads too, and its estimate."""

import itertools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from power_grid_model import CalculationMethod, ComponentType, DatasetType, PowerGridModel, initialize_array
from power_grid_model.utils import json_deserialize, json_serialize  # type: ignore[attr-defined, unused-ignore]

from .cases import VOLTAGE_SIGMA_PU, Floats, Grid, Phasors, Readings

METHODS = {
    "linear": CalculationMethod.iterative_linear,
    "Newton": CalculationMethod.newton_raphson,
}
# Its default of 20 would count a slow convergence as a failure.
MAX_ITERATIONS = 100
LOAD_TERMINAL = 4

Components = dict[str, list[dict[str, Any]]]


def balanced_components(grid: Grid) -> Components:
    """A balanced grid, with one load for the net power of each bus that has any."""
    ids, kv, fresh = grid.ids, grid.kv, itertools.count(max(grid.ids) + 1)
    data: Components = {
        "node": [{"id": bus, "u_rated": 1e3 * level} for bus, level in zip(ids, kv)],
        "source": [{"id": next(fresh), "node": ids[grid.source], "status": 1, "u_ref": 1.0}],
    }

    def add(kind: str, **attributes: float) -> None:
        data.setdefault(kind, []).append({"id": next(fresh), **attributes})

    for branch in grid.branches:
        ohms = kv[branch.end] ** 2
        ends = {"from_node": ids[branch.start], "to_node": ids[branch.end]}
        series = {**ends, "from_status": 1, "to_status": 1, "r1": branch.r * ohms, "x1": branch.x * ohms}
        g, b = branch.g / ohms, branch.b / ohms
        if grid.is_line(branch):
            add("line", **series, c1=b / (2 * math.pi * 50), tan1=0)
        else:
            theta = math.radians(branch.shift_deg)
            add("generic_branch", **series, g1=g, b1=b, k=branch.ratio, theta=theta)
    for bus, admittance in grid.shunts:
        siemens = admittance / kv[bus] ** 2
        add("shunt", node=ids[bus], status=1, g1=siemens.real, b1=siemens.imag)
    for bus in grid.loaded:
        power = 1e3 * complex(grid.loads_kva[0, bus, 0])
        add("sym_load", node=ids[bus], status=1, type=0, p_specified=power.real, q_specified=power.imag)
    return data


def write_input(grid: Grid, readings: Readings, path: Path) -> None:
    """Writes the grid with its sensors. A three-phase grid is in this format already."""
    three_phase = grid.case.three_phase
    if three_phase:
        data: Components = json.loads(Path(str(grid.case.location())).read_bytes())["data"]
    else:
        data = balanced_components(grid)
    kind, volts_per_kv = ("asym", 1e3 / math.sqrt(3)) if three_phase else ("sym", 1e3)
    fresh = itertools.count(1 + max(row["id"] for rows in data.values() for row in rows))
    load_at = {load["node"]: load["id"] for load in data[f"{kind}_load"]}
    data[f"{kind}_voltage_sensor"] = [
        {
            "id": next(fresh),
            "measured_object": grid.ids[bus],
            "u_measured": (voltage * grid.kv[bus] * volts_per_kv).squeeze().tolist(),
            "u_sigma": VOLTAGE_SIGMA_PU * grid.kv[bus] * volts_per_kv,
        }
        for bus, voltage in zip(grid.voltage_meters, readings.voltage_pu)
    ]
    powers = zip(grid.loaded, 1e3 * readings.power_kva.squeeze(), 1e3 * readings.power_sigma_kva.squeeze())
    data[f"{kind}_power_sensor"] = [
        {
            "id": next(fresh),
            "measured_object": load_at[grid.ids[bus]],
            "measured_terminal_type": LOAD_TERMINAL,
            "p_measured": power.real.tolist(),
            "q_measured": power.imag.tolist(),
            "p_sigma": sigma.tolist(),
            "q_sigma": sigma.tolist(),
        }
        for bus, power, sigma in powers
    ]
    header = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}
    path.write_text(json.dumps({**header, "data": data}))


class Estimator:
    """One method on one input. It is asked for the nodes alone, which is its least work."""

    def __init__(self, grid: Grid, path: Path, method: str) -> None:
        self.input: Any = json_deserialize(path.read_bytes())
        self.symmetric = not grid.case.three_phase
        self.method = METHODS[method]
        self.model = PowerGridModel(self.input)

    def _solve(self, model: PowerGridModel) -> Any:
        return model.calculate_state_estimation(
            symmetric=self.symmetric,
            calculation_method=self.method,
            max_iterations=MAX_ITERATIONS,
            output_component_types=[ComponentType.node],
        )

    def prepared(self) -> Any:
        """An estimate on the model that has solved before."""
        return self._solve(self.model)

    def cold(self) -> object:
        """A new model from arrays in memory, and its first estimate."""
        model = PowerGridModel(self.input)
        return model, self._solve(model)

    def voltages(self) -> Phasors:
        """The estimate, by bus and phase."""
        nodes = self.prepared()[ComponentType.node]
        voltages: Phasors = nodes["u_pu"] * np.exp(1j * nodes["u_angle"])
        return voltages.reshape(len(nodes), -1)


class Batch:
    """The iterative linear method on many snapshots of one input, whose readings get fresh noise in each."""

    def __init__(self, grid: Grid, path: Path, snapshots: int) -> None:
        self.single = Estimator(grid, path, "linear")
        self.updates: Any = {}
        noise = np.random.default_rng(0).standard_normal
        kind = "sym" if self.single.symmetric else "asym"
        for sensor, parts in (("voltage", "u"), ("power", "pq")):
            component = ComponentType(f"{kind}_{sensor}_sensor")
            given = self.single.input[component]
            update = self.updates[component] = initialize_array(DatasetType.update, component, (snapshots, len(given)))
            update["id"] = given["id"]
            for part in parts:
                value, sigma = given[f"{part}_measured"], given[f"{part}_sigma"]
                errors = sigma.reshape(len(given), -1) * noise((snapshots, len(given), value.size // len(given)))
                update[f"{part}_measured"] = value + errors.reshape(snapshots, *value.shape)

    def write_updates(self, path: Path) -> None:
        """Writes the readings as an update dataset."""
        path.write_text(json_serialize(self.updates, DatasetType.update, use_compact_list=True))

    def solve(self) -> Any:
        """All estimates, on one thread."""
        return self.single.model.calculate_state_estimation(
            symmetric=self.single.symmetric,
            calculation_method=self.single.method,
            max_iterations=MAX_ITERATIONS,
            output_component_types=[ComponentType.node],
            update_data=self.updates,
        )

    def magnitudes(self) -> Floats:
        """The voltages, by snapshot and bus."""
        magnitudes: Floats = self.solve()[ComponentType.node]["u_pu"]
        return magnitudes
