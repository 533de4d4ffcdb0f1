"""Writes peer.jsonl: small grids made up for these tests, with the voltages that power-grid-model finds.

Run it with power-grid-model 1.12 installed. Each line is one case.
"""

import json
import random
from pathlib import Path

import numpy as np
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize

WINDINGS = {"y": 0, "yn": 1, "d": 2, "z": 3, "zn": 4}
GROUNDED = {"r_grounding_from": 5, "x_grounding_from": 8, "r_grounding_to": 0.02, "x_grounding_to": 0.03}
TAPPED = {"tap_pos": 2, "uk_min": 0.045, "uk_max": 0.06, "pk_min": 3500, "pk_max": 4400}


def branch(id, first, second, **more):
    return {"id": id, "from_node": first, "to_node": second, "from_status": 1, "to_status": 1} | more


def line(id, first, second, km, **more):
    figures = {
        "r1": km / 5,
        "x1": km / 10,
        "c1": 3e-7,
        "tan1": 0.01,
        "r0": km / 2,
        "x0": km / 4,
        "c0": 2e-7,
        "tan0": 0.02,
    }
    return branch(id, first, second, **figures | more)


def appliance(id, node, **more):
    return {"id": id, "node": node, "status": 1} | more


def load(id, node, type, p, q):
    return appliance(id, node, type=type, p_specified=p, q_specified=q)


def feeder(high="d", low="yn", clock=11, **more):
    """Source - 10 kV line - transformer - 400 V line, with unbalanced loads on both sides."""
    plate = {"u1": 10500, "u2": 420, "sn": 4e5, "uk": 0.05, "pk": 4e3, "i0": 0.01, "p0": 700, "clock": clock}
    plate |= {"winding_from": WINDINGS[high], "winding_to": WINDINGS[low]}
    plate |= {"tap_side": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 3, "tap_nom": 0, "tap_size": 250}
    return {
        "node": [{"id": id, "u_rated": u} for id, u in [(1, 1e4), (2, 1e4), (3, 400), (4, 400)]],
        "line": [line(11, 1, 2, 10), line(12, 3, 4, 0.25)],
        "transformer": [branch(10, 2, 3, **plate | more)],
        "source": [appliance(20, 1, u_ref=1.02, u_ref_angle=0.1, sk=5e7, rx_ratio=0.2, z01_ratio=2)],
        "asym_load": [load(21, 4, 1, [3e4, 1e4, 2e4], [5e3, -2e3, 1e3]), load(22, 2, 0, [2e5, 0, 5e4], [5e4, 0, 0])],
        "shunt": [appliance(23, 4, g1=0.01, b1=0.05, g0=3, b0=-1)],
    }


def three_winding(tap_side, tap_size, status_3=1):
    grid = feeder()
    del grid["transformer"]
    grid["node"].append({"id": 5, "u_rated": 3000})
    grid["sym_gen"] = [load(30, 5, 2, 5e4, 1e4)]
    grid["shunt"].append(appliance(31, 5, g1=0, b1=0, g0=0.05, b0=0))
    plate = {"id": 10, "node_1": 2, "node_2": 3, "node_3": 5, "status_1": 1, "status_2": 1, "status_3": status_3}
    plate |= {"u1": 10500, "u2": 420, "u3": 3100, "sn_1": 6e5, "sn_2": 4e5, "sn_3": 2e5, "i0": 0.01, "p0": 600}
    plate |= {
        "uk_12": 0.06,
        "uk_13": 0.04,
        "uk_23": 0.02,
        "pk_12": 4e3,
        "pk_13": 2e3,
        "pk_23": 1.5e3,
        "uk_13_max": 0.045,
    }
    plate |= {"winding_1": 1, "winding_2": 1, "winding_3": 2, "clock_12": 0, "clock_13": 5, "r_grounding_2": 0.01}
    plate |= {"tap_side": tap_side, "tap_pos": 1, "tap_min": -2, "tap_max": 2, "tap_nom": 0, "tap_size": tap_size}
    return grid | {"three_winding_transformer": [plate]}


def four_wire(**capacitances):
    grid = feeder()
    grid["line"].pop()
    wires = branch(12, 3, 4, **capacitances)
    for i, first in enumerate("abcn"):
        for j, second in enumerate("abcn"[: i + 1]):
            wires[f"r_{first}{second}"] = (50 + 3 * i if i == j else 8) / 1000
            wires[f"x_{first}{second}"] = (70 - 9 * (i - j) - 20 * (i != j)) / 1000
    return grid | {"asym_line": [wires]}


def meshed():
    grid = feeder()
    grid["node"].append({"id": 6, "u_rated": 400})
    grid["source"] += [appliance(41, 2, u_ref=1, u_ref_angle=0.1, sk=2e7), appliance(42, 6, u_ref=1, status=0)]
    grid["line"] += [line(43, 1, 2, 5, to_status=0, c1=3e-6), line(44, 1, 2, 8)]
    grid["transformer"].append(grid["transformer"][0] | {"id": 47, "tap_pos": -1})
    grid["link"] = [branch(45, 4, 6)]
    grid["asym_gen"] = [load(46, 6, 2, [0, 9e3, 0], [0, 0, 0])]
    return grid


def weakly_grounded():
    """Constant powers behind a delta winding, where a second solution has its neutral far off."""
    grid = feeder("yn", "d", 5)
    grid["asym_load"][0]["type"] = 0
    return grid


def fed_from_the_star():
    """Constant powers behind a leg that is fed from its to side, shifts by 150° and blocks the zero sequence."""
    grid = three_winding(0, 200, status_3=0)
    grid["three_winding_transformer"][0] |= {"winding_2": 2, "clock_12": 5, "winding_3": 4, "tap_pos": 0}
    grid["asym_load"][0]["type"] = 0
    return grid


def model(grid):
    return PowerGridModel(json_deserialize(json.dumps(dataset(grid))))


def dataset(grid):
    return {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": grid}


def with_sensors(grid, symmetric, seed):
    """Adds redundant, noisy sensors of each kind, so that signs and weights both show in the estimate."""
    noise = random.Random(seed)
    grid = grid | {"sym_gen": [load(24, 4, 0, 12e3, 3e3)]}
    grid["asym_load"][1] = load(22, 2, 0, [9e4, 3e4, 5e4], [2e4, 1e4, 1e4])
    grid["source"][0]["u_ref_angle"] = 0  # power-grid-model estimates angles against 0
    # With coupled phases on the measured line and shunt, its Newton method ends beside the optimum.
    grid["line"][1] |= {"r0": 0.05, "x0": 0.025, "c0": 3e-7, "tan0": 0.01}
    grid["shunt"][0] |= {"g0": 0.01, "b0": 0.05}
    flows = {flag: model(grid).calculate_power_flow(symmetric=flag) for flag in (True, False)}

    def add(kind, component, id, values, **more):
        rows = flows[kind.startswith("sym")][component]
        row = rows[rows["id"] == id][0]
        for name, (true, sigma) in values(row).items():
            more[name] = np.round(true + np.vectorize(lambda _, sigma=sigma: noise.gauss(0, sigma))(true), 4).tolist()
        count = sum(len(rows) for rows in grid.values())
        grid.setdefault(kind, []).append({"id": 100 + count, "measured_object": id} | more)

    def power(kind, component, id, terminal, suffix="", **sigmas):
        values = lambda row: {f"{x}_measured": (row[x + suffix], 600) for x in "pq"}
        add(f"{kind}_power_sensor", component, id, values, measured_terminal_type=terminal, **sigmas)

    own = "sym" if symmetric else "asym"
    # In three phases a precise phasor stands in for the two programs' assumptions on the source's angles.
    head = {"u_sigma": 10} if symmetric else {"u_sigma": 0.01, "u_angle_measured": [0, -2.09, 2.09]}
    add(f"{own}_voltage_sensor", "node", 1, lambda row: {"u_measured": (row["u"], head["u_sigma"])}, **head)
    add("asym_voltage_sensor", "node", 3, lambda row: {"u_measured": (row["u"], 0.5)}, u_sigma=0.5)
    add("sym_voltage_sensor", "node", 4, lambda row: {"u_measured": (row["u"], 2)}, u_sigma=2)
    power(own, "source", 20, 2, power_sigma=2000)
    power("asym", "asym_load", 21, 4, p_sigma=[500, 700, 900], q_sigma=[400, 400, 800])
    power(own, "asym_load", 21, 4, power_sigma=1500)
    power("sym", "sym_gen", 24, 5, p_sigma=900, q_sigma=300)
    power(own, "node", 4, 9, power_sigma=1200)
    power(own, "asym_load", 22, 4, power_sigma=1000)
    power(own, "transformer", 10, 1, "_to", power_sigma=800)
    power(own, "shunt", 23, 3, power_sigma=700)
    current = lambda row: {
        "i_measured": (row["i_to"], 1),
        "i_angle_measured": (np.arctan2(row["q_to"], row["p_to"]), 0.02),
    }
    local = {"measured_terminal_type": 1, "angle_measurement_type": 0, "i_sigma": 1, "i_angle_sigma": 0.02}
    add(f"{own}_current_sensor", "line", 12, current, **local)
    return grid


def case(name, grid, symmetries=(True, False), estimate=False):
    out = {"name": name, "estimate": estimate, "input": dataset(grid)}
    for symmetric in symmetries:
        calculate = model(grid).calculate_state_estimation if estimate else model(grid).calculate_power_flow
        options = {"calculation_method": "newton_raphson", "error_tolerance": 1e-8, "max_iterations": 100}
        nodes = calculate(symmetric=symmetric, **options)["node"]
        polar = lambda node: np.column_stack([node["u_pu"], np.degrees(node["u_angle"])]).round(9).tolist()
        out["symmetric" if symmetric else "asymmetric"] = {str(node["id"]): polar(node) for node in nodes}
    return json.dumps(out, separators=(",", ":")) + "\n"


generic = branch(40, 2, 4, r1=0.01, x1=0.04, g1=0.001, b1=-0.01, k=1.02, theta=-0.5)
capacitances = {"c_aa": 2e-4, "c_bb": 1e-4, "c_cc": 3e-4, "c_ba": -2e-5, "c_ca": -1e-5, "c_cb": -3e-5}
cases = [
    case("Dyn11", feeder()),
    case("Dyn5, grounding, tap", feeder("d", "yn", 5, i0_zero_sequence=0.8, **GROUNDED, **TAPPED)),
    case("Dyn1, reversed tap past its limit", feeder("d", "yn", 1, tap_min=3, tap_max=-2, tap_pos=5)),
    case("YNyn0", feeder("yn", "yn", 0, i0_zero_sequence=0.8, p0_zero_sequence=9e3, **GROUNDED)),
    case("YNyn6, tap on the to side", feeder("yn", "yn", 6, tap_side=1, tap_size=10, **GROUNDED, **TAPPED)),
    case("YNyn4", feeder("yn", "yn", 4)),
    case("Yzn5", feeder("y", "zn", 5, **GROUNDED, **TAPPED)),
    case("Yyn0", feeder("y", "yn", 0, i0_zero_sequence=0.8)),
    case("YNd1", feeder("yn", "d", 1, i0_zero_sequence=0.8, **GROUNDED, **TAPPED)),
    case("YNd11, open on the to side", feeder("yn", "d", 11, to_status=0, **GROUNDED)),
    case("ZNyn7", feeder("zn", "yn", 7, **GROUNDED)),
    case("YNd5, constant powers", weakly_grounded(), [False]),
    case("Dd0", feeder("d", "d", 0)),
    case("three windings, tap on side 1", three_winding(0, 200)),
    case("three windings, tap on side 2, side 3 open", three_winding(1, 8, status_3=0)),
    case("three windings, tap on side 3", three_winding(2, 60)),
    case("three windings, constant powers behind a delta", fed_from_the_star(), [False]),
    case("four wires, capacitance matrix", four_wire(**capacitances), [False]),
    case("four wires, sequence capacitances", four_wire(c0=1e-4, c1=2e-4), [False]),
    case("two sources, loops, a link and an open end", meshed()),
    case("generic branch", feeder() | {"generic_branch": [generic]}, [True]),
    case("noisy sensors, symmetric", with_sensors(feeder(), True, 1), [True], estimate=True),
    case("noisy sensors, asymmetric", with_sensors(feeder("yn", "yn", 0), False, 2), [False], estimate=True),
]
Path(__file__).with_name("peer.jsonl").write_text("".join(cases))
