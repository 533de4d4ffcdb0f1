//! pandapower nets of our own, against the voltages that pandapower finds; see `data/pandapower/generate.py`.

use std::{fs, path::Path};

use approx::assert_relative_eq;
use feederscope::{
    CoupledEstimator, GridState, Metering, Phase, Place, PowerFlow,
    formats::{self, PandapowerNet, is_pandapower, is_pgm, read_grid, read_pandapower},
};
use serde_json::{Value, json};

/// A net as version 1 wrote it: by columns, in kW, with generation negative and other names for taps.
pub const FIRST_VERSION: &str = r#"{"version": 1.4, "f_hz": 50, "sn_kva": 1000,
"bus": {"vn_kv": {"0": 20, "1": 0.4, "2": 0.4}, "in_service": {"0": true, "1": true, "2": true}},
"bus_geodata": {"x": {"2": 3.5}, "y": {"2": -1}},
"ext_grid": {"bus": {"0": 0}, "vm_pu": {"0": 1.0}},
"trafo": {"hv_bus": {"0": 0}, "lv_bus": {"0": 1}, "sn_kva": {"0": 400}, "vn_hv_kv": {"0": 20},
    "vn_lv_kv": {"0": 0.4}, "vsc_percent": {"0": 5}, "vscr_percent": {"0": 3}, "pfe_kw": {"0": 0},
    "tp_side": {"0": "hv"}, "tp_mid": {"0": 0}, "tp_pos": {"0": -2}, "tp_st_percent": {"0": 2.5}},
"line": {"from_bus": {"4": 1}, "to_bus": {"4": 2}, "length_km": {"4": 0.1}, "r_ohm_per_km": {"4": 0.2},
    "x_ohm_per_km": {"4": 0.08}, "c_nf_per_km": {"4": 0}, "imax_ka": {"4": 0.25}},
"sgen": {"bus": {"0": 2}, "p_kw": {"0": -30}, "q_kvar": {"0": -10}, "sn_kva": {"0": 40}},
"measurement": {"type": {"0": "p", "1": "i"}, "element_type": {"0": "bus", "1": "line"},
    "value": {"0": 30, "1": 45}, "std_dev": {"0": 1, "1": 2}, "bus": {"0": 2, "1": 2}, "element": {"0": null, "1": 4}}
}"#;

fn cases() -> impl Iterator<Item = Value> {
    include_str!("../data/pandapower/peer.jsonl")
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
}

fn file(name: &str) -> Value {
    cases().find(|case| case["name"] == name).unwrap()["net"].take()
}

/// A net with one table replaced.
fn with_table(name: &str, table: &str, columns: &str, rows: Value) -> PandapowerNet {
    let (mut file, columns) = (file(name), columns.split(' ').collect::<Vec<_>>());
    let index: Vec<_> = (0..rows.as_array().unwrap().len()).collect();
    file["_object"][table] = json!({"columns": columns, "index": index, "data": rows});
    read_pandapower(file.to_string()).unwrap()
}

fn distance_pu(state: &GridState, place: impl Into<Place>, magnitude: f64, angle_deg: f64) -> f64 {
    let found = state.voltage(place).unwrap();
    let across = 2.0 * magnitude * ((found.angle_deg - angle_deg).to_radians() / 2.0).sin();
    (found.magnitude_pu - magnitude).hypot(across)
}

/// Solves the cases of one kind, and returns how many there were.
fn compare(kind: &str, tolerance_pu: f64, solve: impl Fn(PandapowerNet) -> GridState) -> usize {
    let three_phase = kind == "three-phase";
    let check = |case: Value| {
        let state =
            solve(read_pandapower(case["net"].to_string()).unwrap().three_phase(three_phase));
        for (bus, phases) in case["voltages"].as_object().unwrap() {
            for (phase, voltage) in Phase::WYE.into_iter().zip(phases.as_array().unwrap()) {
                let place = Place::new(bus, three_phase.then_some(phase));
                let [magnitude, angle] = [0, 1].map(|part| voltage[part].as_f64().unwrap());
                let error = distance_pu(&state, &place, magnitude, angle);
                assert!(error < tolerance_pu, "{}, bus {place}: {error:e} pu", case["name"]);
            }
        }
    };
    cases().filter(|case| case["kind"] == kind).map(check).count()
}

fn power_flow(net: PandapowerNet) -> GridState {
    PowerFlow::new(&net.grid().unwrap()).solve().unwrap()
}

#[test]
fn power_flows_agree_for_each_table_and_tap_option() {
    assert_eq!(compare("power flow", 1e-8, power_flow), 37);
}

#[test]
fn three_phase_power_flows_agree() {
    assert_eq!(compare("three-phase", 1e-6, power_flow), 2);
}

#[test]
fn noisy_redundant_measurements_give_pandapowers_estimate() {
    let count = compare("estimate", 1e-6, |net| {
        let (grid, snapshots) = (net.grid().unwrap(), net.measurements().unwrap().snapshots);
        let metering = Metering::builder(&grid).read_in(&snapshots).build().unwrap();
        let estimate = CoupledEstimator::new(&grid, &metering).unwrap().solve(&snapshots).unwrap();
        estimate.state(0).unwrap().clone()
    });
    assert_eq!(count, 3);
}

#[test]
fn the_grid_keeps_coordinates_limits_ratings_switches_and_controlled_taps() {
    let grid = read_grid(file("controlled").to_string()).unwrap();
    let bus = grid.bus(7).unwrap();
    assert_eq!((bus.coordinates, bus.limits_pu), (Some((7.0, 2.5)), Some((0.95, 1.05))));
    assert_eq!(grid.loads()[0].rating_kva, Some(6000.0));
    let [double_line, .., transformer] = grid.branches() else { panic!() };
    assert_relative_eq!(double_line.rated_kva().unwrap(), 2.0 * 300.0 * 20.0 * 3.0_f64.sqrt());
    assert_eq!((transformer.rated_kva(), transformer.is_regulated()), (Some(25_000.0), true));
    assert_eq!(grid.notes(), ["controlled taps, which stay as filed: trafo 0"]);

    let grid = read_grid(file("switches").to_string()).unwrap();
    let switches = grid.branches().iter().filter(|branch| branch.is_switch());
    let ids: Vec<_> = switches.map(|branch| branch.given_id().unwrap().to_string()).collect();
    assert_eq!(ids[..4], ["line 1", "line 2", "trafo 1", "switch 0"]);
    assert!(!grid.branches().iter().any(|branch| branch.is_regulated()));
    assert!(read_grid(file("no type").to_string()).unwrap().notes()[0].contains("no effect"));
}

#[test]
fn the_first_version_is_read_in_its_own_units_and_signs() {
    let net = read_pandapower(FIRST_VERSION).unwrap();
    let grid = net.grid().unwrap();
    let load = &grid.loads()[0];
    assert_eq!((load.p_kw, load.q_kvar, load.rating_kva), (-30.0, -10.0, Some(40.0)));
    assert_eq!(grid.bus(2).unwrap().coordinates, Some((3.5, -1.0)));
    assert_relative_eq!(grid.branches()[1].off_nominal_ratio(), 0.95);
    assert_relative_eq!(grid.branches()[1].series_impedance().to_per_unit(0.4, 1.0).1, 0.1);
    let readings = &net.measurements().unwrap().snapshots[0].readings;
    assert_eq!(readings[0].to_string(), "active power at bus 2 = -30 kW");
    assert_eq!(readings[1].to_string(), "current at the to end of branch line 4 = 45 A");
}

#[test]
fn the_second_version_nests_strings_and_marks_phase_shifters() {
    let mut old = file("ideal percent hv");
    let expected = power_flow(read_pandapower(old.to_string()).unwrap()).voltage(7).unwrap();
    old["_object"]["format_version"] = "2.0.1".into();
    let text = old["_object"].to_string().replace("tap_changer_type", "tap_phase_shifter");
    old["_object"] = text.replace(r#"\"Ideal\""#, "true").into();
    assert_eq!(power_flow(read_pandapower(old.to_string()).unwrap()).voltage(7).unwrap(), expected);
}

#[test]
fn measurements_of_elements_add_up_where_a_bus_is_covered() {
    let rows = json!([
        ["p", "load", 0, 3.0, 0.03, null],
        ["p", "load", 1, 3.0, 0.03, null],
        ["p", "load", 2, 2.0, 0.04, null],
        ["p", "sgen", 0, 1.0, 0.12, null],
        ["q", "sgen", 0, 1.0, 0.12, null],
        ["p", "ext_grid", 0, 7.0, 0.1, null],
        ["q", "line", 1, 0.5, 0.1, 7],
    ]);
    let columns = "measurement_type element_type element value std_dev side";
    let data =
        with_table("voltage_dependence", "measurement", columns, rows).measurements().unwrap();
    let readings = &data.snapshots[0].readings;
    assert_eq!(
        readings.iter().map(ToString::to_string).collect::<Vec<_>>(),
        [
            "reactive power at the to end of branch line 1 = 500 kvar",
            "active power at bus 5 = 3000 kW",
            "active power at bus 7 = 4000 kW",
            "active power at bus 10 = -7000 kW",
        ]
    );
    assert_relative_eq!(readings[2].sigma, 130.0);
    assert!(data.notes[0].ends_with("is not measured: 4"), "{:?}", data.notes);
}

#[test]
fn faults_are_named() {
    for (table, columns, rows, expected) in [
        ("load", "bus p_mw", json!([[99, 1]]), "load 0: bus is 99, and there is no such bus"),
        ("load", "bus p_mw", json!([[5, null]]), "load 0: p_mw is missing"),
        ("load", "bus p_mw", json!([[5, "1,5"]]), "load 0: p_mw is \"1,5\""),
        ("ssc", "bus in_service", json!([[5, true]]), "pandapower's ssc 0 is not supported"),
        ("gen", "bus p_mw vm_pu", json!([[10, 1, 1]]), "where ext_grid 0 holds 1.02 pu"),
        ("switch", "bus element et closed", json!([[10, 0, "l", false]]), "line 0 does not end"),
        ("ext_grid", "bus", json!([]), "no source"),
    ] {
        let message = with_table("plain", table, columns, rows).grid().unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
    let text = file("plain").to_string();
    let message = read_grid(&text[..text.len() - 40]).unwrap_err().to_string();
    assert!(message.starts_with("pandapower file, line 1: the file ends too early"), "{message}");
}

#[test]
fn a_net_is_told_from_other_json() {
    for net in [&file("plain").to_string(), FIRST_VERSION] {
        assert!(is_pandapower(net) && !is_pgm(net));
    }
    let converted = r#"{"node": [{"id": 1, "u_rated": 400, "vn_kv": 0.4}]}"#;
    assert!(formats::is_pgm(converted) && !is_pandapower(converted));
    let message =
        read_grid(r#"{"type": "FeatureCollection", "features": [1]}"#).unwrap_err().to_string();
    assert!(message.contains("neither a pandapower net nor"), "{message}");
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn published_nets_give_their_power_flow() {
    let folder = Path::new(&std::env::var("FEEDERSCOPE_DATA").unwrap()).join("pandapower");
    let mut count = 0;
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let state = power_flow(read_pandapower(fs::read(path.join("net.json")).unwrap()).unwrap());
        for row in fs::read_to_string(path.join("powerflow.csv")).unwrap().lines().skip(1) {
            let cells: Vec<_> = row.split(',').collect();
            let error =
                distance_pu(&state, cells[0], cells[1].parse().unwrap(), cells[2].parse().unwrap());
            assert!(error < 1e-8, "{path:?}, {row}: {error:e} pu");
        }
        count += 1;
    }
    assert_eq!(count, 5);
}
