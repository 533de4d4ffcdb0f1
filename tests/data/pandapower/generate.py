"""Writes peer.jsonl: small nets made up for these tests, with the voltages that pandapower finds.

Run it with pandapower 3.5 installed. Each line is one case.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import DiscreteTapControl
from pandapower.estimation import estimate

Net = Any
TAP = {"tap_side": "hv", "tap_neutral": 1, "tap_min": -9, "tap_max": 9, "tap_pos": 4, "tap_changer_type": "Ratio"}
STEP = TAP | {"tap_step_percent": 1.5}


def line(net: Net, first: int, second: int, km: float, **more: Any) -> None:
    pp.create_line_from_parameters(net, first, second, km, 0.2, 0.12, 250, 0.3, **more)


def feeder(**trafo: Any) -> Net:
    """110 kV at bus 10, and a ring of the 20 kV buses 3, 5 and 7."""
    net = pp.create_empty_network(sn_mva=5, f_hz=60, add_stdtypes=False)
    for index, kv in [(10, 110), (3, 20), (5, 20), (7, 20)]:
        pp.create_bus(net, kv, index=index, geodata=(index, 2.5), min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_ext_grid(net, 10, 1.02, 12)
    pp.create_transformer_from_parameters(net, 10, 3, 25, 115, 20.5, 0.4, 11, 30, 0.9, 150, **trafo)
    line(net, 3, 5, 4, parallel=2, g_us_per_km=2)
    line(net, 5, 7, 3)
    line(net, 7, 3, 9)
    pp.create_load(net, 5, 4, 1.5, scaling=0.8, sn_mva=6)
    pp.create_load(net, 7, 3, 1)
    return net


def three_winding(**more: Any) -> Net:
    net = feeder()
    pp.create_bus(net, 10, index=20)
    figures = [112, 21, 10.4, 40, 15, 25, 10, 7, 16, 0.3, 0.2, 0.4, 35, 0.8, 150, 30]
    pp.create_transformer3w_from_parameters(net, 10, 5, 20, *figures, **more)
    pp.create_load(net, 20, 9, 2)
    return net


def changed(net: Net, change: Callable[[Net], object]) -> Net:
    change(net)
    return net


def with_options(net: Net, **options: Any) -> Net:
    pp.set_user_pf_options(net, **options)
    return net


def tabular(net: Net) -> Net:
    columns = {"id_characteristic": 2, "step": [3, 4], "voltage_ratio": [1.02, 1.035], "angle_deg": [0.5, 1.0]}
    for side, total in [("", 12), ("_hv", 11), ("_mv", 8), ("_lv", 15)]:
        columns |= {f"vk{side}_percent": [total - 1, total], f"vkr{side}_percent": [0.35, 0.45]}
    net["trafo_characteristic_table"] = pd.DataFrame(columns)
    return net


def switches(net: Net) -> None:
    for index in (30, 31, 32):
        pp.create_bus(net, 20, index=index)
        pp.create_load(net, index, 0.5, 0.1)
    for first, second in [(7, 30), (30, 31), (31, 7)]:
        pp.create_switch(net, first, second, "b")
    pp.create_switch(net, 5, 32, "b", z_ohm=3)
    pp.create_switch(net, 3, 32, "b", closed=False)
    pp.create_switch(net, 3, 2, "l", closed=False)
    pp.create_switch(net, 5, 1, "l")
    pp.create_transformer_from_parameters(net, 10, 5, 10, 110, 20, 0.4, 11, 50, 2, 150)
    pp.create_switch(net, 10, 1, "t", closed=False)


def out_of_service(net: Net) -> None:
    pp.create_bus(net, 20, index=30, in_service=False)
    pp.create_bus(net, 20, index=31)
    pp.create_load(net, 30, 1)
    pp.create_load(net, 31, 1)
    pp.create_ext_grid(net, 30)
    line(net, 7, 30, 20)
    line(net, 7, 31, 2, in_service=False)
    pp.create_switch(net, 30, 31, "b")
    pp.create_transformer_from_parameters(net, 10, 30, 10, 110, 20, 0.4, 11, 50, 2, 150)
    pp.create_load(net, 5, 9, in_service=False)
    pp.create_gen(net, 5, 1, in_service=False)


def injections(net: Net) -> None:
    pp.create_sgen(net, 7, 2, -0.3, scaling=0.5)
    pp.create_storage(net, 5, 0.4, 1, q_mvar=0.1)
    pp.create_motor(net, 3, 0.8, 0.85, efficiency_percent=92, loading_percent=70, scaling=1.1)
    pp.create_asymmetric_load(net, 7, 0.1, 0.2, 0, 0.05, 0, 0, scaling=2)
    pp.create_asymmetric_sgen(net, 5, 0, 0.3, 0.1, 0, 0.02, 0)
    pp.create_shunt(net, 5, -0.4, 0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 7, 0.3, 0.1, 0.2, -0.15)
    pp.create_xward(net, 5, 0.2, 0.1, 0.1, 0.05, 2, 30, 1.01)
    pp.create_svc(net, 3, 200, -150, 1, 130, controllable=False)
    # With such a device pandapower starts flat, and does not find its way across a shift.
    net.trafo.shift_degree = 0.0


def voltage_dependence(net: Net) -> None:
    shares = {"const_z_p_percent": 30, "const_i_p_percent": 50, "const_z_q_percent": 100}
    pp.create_load(net, 7, 2, 1, **shares)
    pp.create_sgen(net, 7, 1, 0.2)


def generators(net: Net) -> None:
    pp.create_bus(net, 20, index=30)
    pp.create_switch(net, 7, 30, "b")
    pp.create_gen(net, 7, 2, 0.99, scaling=0.5)
    pp.create_gen(net, 30, 0.5, 0.99)
    pp.create_gen(net, 10, 3, 1.02)
    for index in (40, 41):
        pp.create_bus(net, 20, index=index)
    line(net, 40, 41, 5)
    pp.create_gen(net, 40, 0, 1.01, slack=True)
    pp.create_dcline(net, 5, 41, -1.5, 2, 0.05, 0.992, 1.0)


def impedances(net: Net) -> None:
    pp.create_impedance(net, 3, 7, 0.02, 0.05, 10, rtf_pu=0.03, xtf_pu=0.045, gf_pu=0.001, bf_pu=0.02, bt_pu=0.05)
    pp.create_bus(net, 10, index=30)
    pp.create_impedance(net, 5, 30, 0.01, 0.06, 2)
    pp.create_load(net, 30, 1, 0.3)


def stepped_shunt(net: Net) -> None:
    table = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.5, -1.3], "p_mw": [0.001, 0.004]}
    net["shunt_characteristic_table"] = pd.DataFrame(table)
    pp.create_shunt(net, 7, -9, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)


def series_capacitor(net: Net) -> None:
    pp.create_bus(net, 20, index=30)
    pp.create_tcsc(net, 3, 30, 1, -2, 1, 150, controllable=False)
    line(net, 30, 7, 20)
    net.trafo.shift_degree = 0.0


def warm(net: Net) -> None:
    net.line["temperature_degree_celsius"] = 70.0
    net.line["alpha"] = 0.0039


def measured(net: Net, angles: bool) -> Net:
    """Noisy readings of every kind, at every bus and at each branch."""
    pp.runpp(net)
    random = np.random.default_rng(1)

    def read(kind: str, table: str, index: int, column: str, sigma: float, side: str | None = None) -> None:
        value = net[f"res_{table}"].at[index, column] + sigma * random.normal()
        pp.create_measurement(net, kind, table, value, sigma, index, side)

    for bus in net.bus.index:
        read("v", "bus", bus, "vm_pu", 0.002)
        read("p", "bus", bus, "p_mw", 0.05)
        read("q", "bus", bus, "q_mvar", 0.05)
        if angles:
            read("va", "bus", bus, "va_degree", 0.05)
    for table, sides in [("line", ["from", "to"]), ("trafo", ["hv", "lv"]), ("trafo3w", ["hv", "mv", "lv"])]:
        for index, side in [(index, side) for index in net[table].index for side in sides]:
            read("p", table, index, f"p_{side}_mw", 0.03, side)
            read("q", table, index, f"q_{side}_mvar", 0.03, side)
            read("i", table, index, f"i_{side}_ka", 0.002, side)
    return net


def with_empty_buses() -> Net:
    """Two buses with nothing connected, and no reading of their power. A switch joins the second to a load."""
    net = feeder()
    for bus in [30, 31, 32]:
        pp.create_bus(net, 20, index=bus)
    line(net, 7, 30, 20)
    line(net, 30, 31, 21)
    pp.create_switch(net, 31, 32, "b")
    pp.create_load(net, 32, 0.5, 0.1)
    table = measured(net, False).measurement
    is_empty = (table.element_type == "bus") & table.element.isin([30, 31]) & (table.measurement_type != "v")
    net.measurement = table[~is_empty].reset_index(drop=True)
    return net


def unbalanced(group: str, shift: float) -> Net:
    zero = {"vk0_percent": 9, "vkr0_percent": 0.5, "mag0_percent": 100, "mag0_rx": 0.1, "si0_hv_partial": 0.9}
    net = feeder(vector_group=group, **zero)
    net.trafo[["shift_degree", "pfe_kw", "i0_percent"]] = [shift, 0.0, 0.0]
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km"]] = [0.7, 0.5, 140, 0.0]
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = [1e9, 0.1, 1.0, 0.1]
    pp.create_asymmetric_load(net, 7, 0.5, 0, 0.1, 0.2, 0, 0)
    pp.create_asymmetric_load(net, 5, 0.3, 0.6, 0, 0, 0.1, 0, type="delta")
    return net


def power_flows() -> dict[str, Net]:
    second = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_pos": -2, "tap2_step_percent": 1.0}
    table = TAP | {"tap_dependency_table": True, "id_characteristic_table": 2, "tap_changer_type": "Tabular"}
    nets = {
        "plain": feeder(),
        "controlled": changed(feeder(**STEP), lambda net: DiscreteTapControl(net, 0, 0.99, 1.01)),
        "two taps": feeder(**STEP, **second, tap2_changer_type="Ratio", parallel=2),
        "no type": feeder(**STEP | {"tap_changer_type": None}),
        "uneven arms": feeder(**STEP, leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.9),
        "pi model": with_options(feeder(**STEP), trafo_model="pi"),
        "warm": with_options(changed(feeder(), warm), consider_line_temperature=True),
        "neglected": with_options(changed(feeder(), switches), neglect_open_switch_branches=True, switch_rx_ratio=0.5),
        "open winding": changed(three_winding(), lambda net: pp.create_switch(net, 5, 0, "t3", closed=False)),
        "star without angle": three_winding(**STEP, tap_at_star_point=True),
    }
    for change in [switches, out_of_service, injections, voltage_dependence, generators, impedances]:
        nets[change.__name__] = changed(feeder(), change)
    for change in [stepped_shunt, series_capacitor]:
        nets[change.__name__] = changed(feeder(), change)
    for side in ["hv", "lv"]:
        at = {"tap_side": side}
        ideal = TAP | at | {"tap_changer_type": "Ideal"}
        nets[f"ratio {side}"] = feeder(**STEP | at, tap_step_degree=25)
        nets[f"symmetrical {side}"] = feeder(**STEP | at | {"tap_changer_type": "Symmetrical"}, tap_step_degree=90)
        nets[f"ideal degrees {side}"] = feeder(**ideal, tap_step_degree=2)
        nets[f"ideal percent {side}"] = feeder(**ideal, tap_step_percent=4)
        nets[f"table {side}"] = tabular(feeder(**table | at))
    for side in ["hv", "mv", "lv"]:
        at = {"tap_side": side, "tap_step_degree": 10.0}
        nets[f"three {side}"] = with_options(three_winding(**STEP | at), trafo3w_losses=side)
        nets[f"star {side}"] = with_options(three_winding(**STEP | at, tap_at_star_point=True), trafo3w_losses="star")
        nets[f"three table {side}"] = tabular(three_winding(**table | at, tap_at_star_point=side != "mv"))
    return nets


def case(name: str, kind: str, net: Net) -> dict[str, Any]:
    if kind == "estimate":
        # pandapower holds a star point's zero injection only within 0.001 pu of its base.
        net.sn_mva = 0.1
        assert estimate(net, tolerance=1e-10)["success"]
    elif kind == "three-phase":
        pp.runpp_3ph(net, tolerance_mva=1e-10)
    else:
        pp.runpp(net, tolerance_mva=1e-10, numba=False)
    result = net[{"estimate": "res_bus_est", "three-phase": "res_bus_3ph"}.get(kind, "res_bus")].fillna(0)
    phases = ["_a", "_b", "_c"] if kind == "three-phase" else [""]
    voltages = {bus: [[row[f"vm{k}_pu"], row[f"va{k}_degree"]] for k in phases] for bus, row in result.iterrows()}
    file = json.loads(pp.to_json(net))
    # Empty tables, results and pandas' types would make up most of the file.
    for key, value in list(file["_object"].items()):
        if key.startswith("res_") or (isinstance(net[key], pd.DataFrame) and net[key].empty):
            del file["_object"][key]
        elif isinstance(net[key], pd.DataFrame):
            del value["dtype"]
    return {"name": name, "kind": kind, "voltages": voltages, "net": file}


def main() -> None:
    cases = [case(name, "power flow", net) for name, net in power_flows().items()]
    cases += [case(group, "three-phase", unbalanced(group, shift)) for group, shift in [("Dyn", 150), ("YNyn", 0)]]
    cases += [case("measured", "estimate", measured(three_winding(**STEP), False))]
    cases += [case("measured with angles", "estimate", measured(feeder(), True))]
    cases += [case("empty buses", "estimate", with_empty_buses())]
    lines = [json.dumps(one, separators=(",", ":")) + "\n" for one in cases]
    Path(__file__).with_name("peer.jsonl").write_text("".join(lines))


if __name__ == "__main__":
    main()
