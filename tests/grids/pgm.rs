//! Reading power-grid-model JSON: layouts, sensors, batches, and what is refused.

use approx::assert_relative_eq;
use feederscope::{
    End, Error, Id, Phase, PowerFlow, Quantity, Sensor, Site,
    formats::{PgmModel, PgmRun, is_pgm, read_grid, read_pgm},
};
use serde_json::{Value, json};

/// Node 1 has the source, node 2 a load and a generator, node 3 a single-phase load, node 4 nothing.
fn grid() -> Value {
    let line = |id, from, to| {
        json!({"id": id, "from_node": from, "to_node": to, "from_status": 1, "to_status": 1,
            "r1": 0.1, "x1": 0.05, "c1": 1e-5, "tan1": 0, "r0": 0.3, "x0": 0.2, "c0": 0, "tan0": 0})
    };
    json!({
        "node": (1..=4).map(|id| json!({"id": id, "u_rated": 400})).collect::<Vec<_>>(),
        "line": [line(11, 1, 2), line(12, 2, 3), line(13, 3, 4)],
        "source": [{"id": 20, "node": 1, "status": 1, "u_ref": 1.01}],
        "sym_load": [{"id": 21, "node": 2, "status": 1, "type": 0, "p_specified": 9e3, "q_specified": 2e3}],
        "sym_gen": [{"id": 22, "node": 2, "status": 1, "type": 0, "p_specified": 4e3, "q_specified": 0}],
        "asym_load": [{"id": 23, "node": 3, "status": 1, "type": 0, "p_specified": [0, 3e3, 0], "q_specified": [0, 0, 0]}],
    })
}

fn file(data: &Value) -> String {
    json!({"version": "1.0", "type": "input", "is_batch": false, "attributes": {}, "data": data})
        .to_string()
}

fn with(component: &str, rows: Value) -> PgmModel {
    let mut data = grid();
    data[component] = rows;
    read_pgm(file(&data)).unwrap()
}

fn power(id: i32, object: i32, terminal: i32, watts: f64, sigma: impl Into<Value> + Copy) -> Value {
    json!({"id": id, "measured_object": object, "measured_terminal_type": terminal,
        "p_measured": watts, "q_measured": 0, "p_sigma": sigma.into(), "q_sigma": sigma.into()})
}

/// Asserts the values and sigmas that a sensor has in a run's first snapshot.
#[track_caller]
fn assert_reads(run: &PgmRun, sensor: Sensor, expected: &[(f64, f64)]) {
    let readings = run.snapshots[0].readings.iter();
    let found: Vec<_> = readings.filter(|r| r.sensor == sensor && !r.is_absent()).collect();
    assert_eq!(found.len(), expected.len(), "{found:?}");
    for (reading, (value, sigma)) in found.iter().zip(expected) {
        assert_relative_eq!(reading.value, *value, epsilon = 1e-9);
        assert_relative_eq!(reading.sigma, *sigma, epsilon = 1e-9);
    }
}

fn only_run(model: &PgmModel) -> PgmRun {
    let [run] = model.runs().unwrap().try_into().unwrap();
    run
}

#[test]
fn every_layout_gives_the_same_grid() {
    let keyed = file(&grid());
    let (mut attributes, mut compact) = (json!({}), json!({}));
    for (name, rows) in grid().as_object().unwrap() {
        attributes[name] = rows[0].as_object().unwrap().keys().cloned().collect();
        let values = |row: &Value| row.as_object().unwrap().values().cloned().collect::<Value>();
        compact[name] = rows.as_array().unwrap().iter().map(values).collect();
    }
    compact["node"][2] = grid()["node"][2].clone();
    let variants: [Vec<u8>; 7] = [
        format!(r#"{{"data": {compact}, "attributes": {attributes}}}"#).into(),
        grid().to_string().into(),
        file(&json!([grid()])).into(),
        format!("\u{feff}{keyed}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        format!("// edited\n{}", keyed.replace("}]", "}, // last\n]")).into(),
        keyed.replace("\"u_ref\"", "\"sk\": NaN, \"U_ref \"").replace("400}", "\"400\"}").into(),
        keyed
            .replace("status\":1", "status\":true")
            .replace("\"node\":[", "\"fault\":[],\"node\":[")
            .into(),
    ];
    let solve = |bytes: &[u8]| PowerFlow::new(&read_grid(bytes)?).solve()?.voltage(4);
    for (number, bytes) in variants.iter().enumerate() {
        assert!(is_pgm(bytes));
        assert_eq!(solve(bytes), Ok(solve(keyed.as_bytes()).unwrap()), "variant {number}");
    }
    assert!(!is_pgm("[PQ, PV] = idx_bus;"));
}

#[test]
fn what_is_not_read_or_not_given_is_reported() {
    let model = with(
        "sym_load",
        json!([{"id": 21, "node": 2, "status": 1, "p_specifed": 1, "q_specified": null}]),
    );
    assert_eq!(model.unknown_attributes().collect::<Vec<_>>(), ["sym_load.p_specifed"]);
    assert_eq!(model.unspecified().collect::<Vec<_>>(), [Id::from(21)]);
    assert!(!model.has_sensors());
    let unmetered: Vec<_> = (only_run(&model.three_phase(true)).metering().build().unwrap())
        .unmetered()
        .map(|place| place.to_string())
        .collect();
    assert_eq!(unmetered, ["2 phase a", "2 phase b", "2 phase c", "3 phase b"]);
}

#[test]
fn capacitance_counts_at_the_given_frequency() {
    let model = read_pgm(file(&grid())).unwrap().frequency_hz(60.0);
    let state = PowerFlow::new(&model.grid().unwrap()).solve().unwrap();
    let volts = 400.0 * state.voltage(3).unwrap().magnitude_pu;
    let kvar = -std::f64::consts::TAU * 60.0 * 1e-5 * volts * volts / 1e3;
    assert_relative_eq!(state.flow(Site::flow(3, 4)).unwrap().q_kvar, kvar, max_relative = 1e-3);
    assert!(matches!(model.frequency_hz(0.0).grid(), Err(Error::InvalidOption { .. })));
}

#[test]
fn the_appliances_of_a_node_are_summed_if_all_are_measured() {
    let load = [power(31, 21, 4, 9e3, 500), power(32, 21, 4, 4e3, 1000)];
    let sensors = json!([load[0], load[1], power(33, 22, 5, 3e3, 400), power(34, 2, 9, -6e3, 100)]);
    let run = only_run(&with("sym_power_sensor", sensors));
    assert_reads(&run, Sensor::active_power(2), &[(6.0, 0.1), (8.0 - 3.0, 0.6)]);
    assert_eq!(run.unused, []);

    for off in [json!("inf"), json!(1e300)] {
        let mut generator = power(33, 22, 5, 3e3, 0);
        (generator["p_sigma"], generator["q_sigma"]) = (off.clone(), off);
        let run = only_run(&with("sym_power_sensor", json!([load[0], load[1], generator])));
        assert_reads(&run, Sensor::active_power(2), &[]);
        assert_eq!(run.snapshots[0].readings.iter().filter(|r| r.is_absent()).count(), 2);
        let note = "sensors 31, 32 not used: another appliance at the same node is not measured";
        assert_eq!(run.unused[0].to_string(), note);
    }
}

#[test]
fn a_sensor_on_what_cannot_inject_is_counted() {
    let mut data = grid();
    data["sym_gen"][0]["status"] = json!(0);
    data["line"][2]["to_status"] = json!(0);
    data["sym_power_sensor"] = json!([
        power(31, 21, 4, 9e3, 500),
        power(32, 21, 4, 8e3, 0),
        power(33, 22, 5, 3e3, 400),
        power(34, 4, 9, 1e3, 100),
        power(35, 13, 1, 1e3, 100),
        power(36, 20, 2, 7e3, 100),
    ]);
    let run = only_run(&read_pgm(file(&data)).unwrap());
    assert_reads(&run, Sensor::active_power(2), &[(9.0, 0.5), (8.0, 0.0)]);
    assert_reads(&run, Sensor::active_power(1), &[(-7.0, 0.1)]);
    let unused: Vec<_> =
        run.unused.iter().map(|unused| (unused.ids.clone(), unused.count)).collect();
    assert_eq!(unused, [(vec![34.into()], 1), (vec![33.into(), 35.into()], 2)]);
}

#[test]
fn a_symmetric_sensor_is_three_equal_readings() {
    let sensor = json!([{"id": 31, "measured_object": 11, "measured_terminal_type": 1,
        "p_measured": -9e3, "q_measured": -3e3, "power_sigma": 600}]);
    let run = only_run(&with("sym_power_sensor", sensor).three_phase(true));
    assert!(run.grid.sources()[0].free_phases);
    for (phase, angle) in Phase::WYE.into_iter().zip([(0.0, 0.0), (-120.0, 0.5), (120.0, 0.5)]) {
        assert_reads(&run, Sensor::new(Quantity::VoltageAngleDeg, (1, phase)), &[angle]);
        let site = Site::branch(11, End::To).on(phase);
        assert_reads(&run, Sensor::reactive_power(site), &[(-1.0, 0.2 / 2.0_f64.sqrt())]);
    }
}

#[test]
fn voltage_phasors_are_averaged_as_complex_numbers() {
    let phasor = |id, radians: f64| json!({"id": id, "measured_object": 2, "u_measured": 400, "u_angle_measured": radians, "u_sigma": 4});
    let magnitude = json!({"id": 33, "measured_object": 2, "u_measured": 404, "u_sigma": 8});
    let run = only_run(&with(
        "sym_voltage_sensor",
        json!([phasor(31, 3.0), phasor(32, -3.1), magnitude]),
    ));
    let (half_apart, sigma) = (std::f64::consts::PI - 3.05, 0.01 / 2.0_f64.sqrt());
    assert_reads(&run, Sensor::voltage(2), &[(1.01, 0.02), (half_apart.cos(), sigma)]);
    let angle = ((3.0 + half_apart).to_degrees(), (sigma / half_apart.cos()).to_degrees());
    assert_reads(&run, Sensor::new(Quantity::VoltageAngleDeg, 2), &[angle]);
}

#[test]
fn current_sensors_read_what_the_power_flow_gives() {
    let mut data = grid();
    data["asym_load"] = json!([]);
    let state = PowerFlow::new(&read_grid(file(&data)).unwrap()).solve().unwrap();
    let site = Site::branch(11, End::To);
    let (flow, amperes) = (state.flow(&site).unwrap(), state.current_a(&site).unwrap());
    let local = flow.q_kvar.atan2(flow.p_kw);
    let global = state.voltage(2).unwrap().angle_deg.to_radians() - local;
    let third = std::f64::consts::TAU / 3.0;
    let sensor = |id, kind, magnitude: Value, angle: Value| {
        json!({"id": id, "measured_object": 11, "measured_terminal_type": 1, "angle_measurement_type": kind,
            "i_measured": magnitude, "i_angle_measured": angle, "i_sigma": 1, "i_angle_sigma": 0.1})
    };
    let (one, three) = (|| json!(amperes), || json!([amperes, amperes, amperes]));
    data["sym_current_sensor"] = json!([
        sensor(31, 0, one(), json!(local)),
        sensor(32, 1, one(), json!(global)),
        sensor(33, 0, one(), Value::Null),
    ]);
    data["asym_current_sensor"] = json!([
        sensor(34, 0, three(), json!([local, local, local])),
        sensor(35, 1, three(), json!([global, global - third, global + third])),
    ]);
    for (three_phase, count) in [(false, 9), (true, 27)] {
        let run = only_run(&read_pgm(file(&data)).unwrap().three_phase(three_phase));
        let state = PowerFlow::new(&run.grid).solve().unwrap();
        assert_eq!(run.snapshots[0].readings.len(), count);
        for reading in &run.snapshots[0].readings {
            assert_relative_eq!(
                reading.value,
                state.read(&reading.sensor).unwrap(),
                epsilon = 1e-8
            );
        }
    }
}

#[test]
fn entries_that_share_a_grid_form_a_run() {
    let opened = json!([{"id": 13, "from_status": 0, "to_status": -128}]);
    let updates = json!({"type": "update", "is_batch": true, "attributes": {"sym_power_sensor": ["p_measured"]}, "data": [
        {"sym_power_sensor": [[1e3]], "line": [{"id": 13, "from_status": 1}]},
        {"sym_load": [{"id": 21, "p_specified": 5}], "source": [{"id": 20, "u_ref": 1.05}]},
        {"sym_power_sensor": [{"id": 31, "p_measured": 2e3}], "line": opened},
        {"sym_power_sensor": [[null]], "line": opened},
        {},
    ]});
    let model = with("sym_power_sensor", json!([power(31, 23, 4, 7e3, 100)]));
    let runs = model.with_updates(updates.to_string()).unwrap().runs().unwrap();
    let summary = runs.iter().map(|run| {
        let entries = run.snapshots.iter().map(|s| format!(" {}={}", s.label, s.readings[0].value));
        format!("{} off:{}", run.grid.de_energised().count(), entries.collect::<String>())
    });
    assert_eq!(summary.collect::<Vec<_>>(), ["0 off: 0=1 1=7", "1 off: 2=2 3=7", "0 off: 4=7"]);
}

#[test]
fn errors_name_the_component_and_the_cause() {
    let mut data = grid();
    data["sym_power_sensor"] = json!([power(31, 21, 4, 9e3, 500)]);
    let text = file(&data);
    let deep = format!("\"deep\":{},\"version\"", "[".repeat(100_000));
    let cases = [
        ("\"sym_gen\"", "\"converter\"", "\"converter\" is not supported"),
        ("\"sym_gen\"", "\"sym_load\"", "duplicate field `sym_load`"),
        ("\"id\":22", "\"id\":3", "sym_gen with id 3: that id is already taken by a node"),
        ("\"id\":22,", "", "item 1 of \"sym_gen\": id is missing"),
        (
            "\"to_node\":4",
            "\"to_node\":5",
            "line with id 13: to_node is 5, and nothing has that id",
        ),
        ("\"to_node\":4", "\"to_node\":20", "must be a node, and is the source with id 20"),
        ("\"r0\":0.3,", "", "line with id 11: r0 is missing, and three phases need it"),
        ("\"x1\":0.05", "\"x1\":\"0,05\"", "expected a number for x1"),
        ("\"x1\":0.05", "\"x1\":1,\"x1\":2", "duplicate field `x1`"),
        ("\"type\":0", "\"type\":4", "type is 4, and must be 0 to 2"),
        ("[0,0,0]", "[0,0]", "expected a list of three numbers for q_specified"),
        ("{\"id\":4,\"u_rated\":400}", "[4,400]", "has 2 values, and \"attributes\" lists 0"),
        ("\"p_sigma\":500", "\"p_sigma\":-1", "sensor with id 31: p_sigma is -1"),
        ("\"p_sigma\":500,", "", "power_sigma is missing"),
        ("_type\":4", "_type\":5", "cannot measure the sym_load with id 21"),
        ("\"input\"", "\"sym_output\"", "holds results"),
        ("\"input\"", "\"update\"", "holds updates"),
        ("\"version\"", &deep, "nest more than 64 deep"),
        ("\"1.0\"}", "\n\"1.0\"", "line 2: the file ends too early"),
    ];
    for (old, new, cause) in cases {
        let runs =
            read_pgm(text.replace(old, new)).and_then(|model| model.three_phase(true).runs());
        let message = runs.expect_err(cause).to_string();
        assert!(message.contains(cause), "{message}");
    }

    let updated = |entries: Value| read_pgm(&text)?.with_updates(entries.to_string())?.runs();
    let message = updated(json!([{}, {"line": [{"id": 20}]}])).unwrap_err().to_string();
    assert!(message.contains("entry 1 of the batch: the line with id 20"), "{message}");
    let message = updated(json!([{"line": [{"to_status": 0}]}])).unwrap_err().to_string();
    assert!(message.contains("needs an id, unless the entry lists all 3"), "{message}");
}
