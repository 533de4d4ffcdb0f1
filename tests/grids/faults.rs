//! MATPOWER and power-grid-model files that are easy to misread, each with its right value.

use std::{fs, path::Path};

use approx::assert_relative_eq;
use feederscope::{
    CoupledEstimator, Grid, GridState, Phase, PowerFlow, Sensor,
    formats::{PgmModel, read_grid, read_pgm},
};
use serde_json::{Value, json};

fn file(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/formats").join(name))
        .unwrap()
}

fn data(name: &str) -> Value {
    serde_json::from_str::<Value>(&file(name)).unwrap()["data"].take()
}

fn flow_pu(grid: &Grid, bus: i32) -> f64 {
    PowerFlow::new(grid).solve().unwrap().voltage(bus).unwrap().magnitude_pu
}

/// The estimate of each entry.
fn estimates(model: &PgmModel) -> Vec<GridState> {
    let mut states = Vec::new();
    for run in model.runs().unwrap() {
        let estimator = CoupledEstimator::new(&run.grid, &run.metering().build().unwrap()).unwrap();
        for entry in run.snapshots.chunks(1) {
            let estimate = estimator.solve(entry).unwrap();
            assert!(
                estimate.latest().read(&Sensor::voltage(2)).unwrap().sigma.is_finite(),
                "{estimate}"
            );
            states.push(estimate.state(0).unwrap().clone());
        }
    }
    states
}

#[track_caller]
fn assert_pu(state: &GridState, place: impl Into<feederscope::Place>, expected: f64) {
    assert_relative_eq!(state.voltage(place).unwrap().magnitude_pu, expected, epsilon = 1e-6);
}

#[test]
fn truth_values_stay_a_mask() {
    let case = file("matlab-mask/grid.m");
    for subscript in
        ["[true true]", "[false true]", "[false; 1 > 0]", "logical([0 1])", "true(2, 1)"]
    {
        let grid = read_grid(case.replace("[true true]", subscript)).unwrap();
        assert_relative_eq!(flow_pu(&grid, 2), 0.999369, epsilon = 1e-6);
    }
    for (mask, p_kw) in
        [("m = false(2, 1); m(2) = 1;", 0.0), ("m(2) = true;", 0.0), ("m = [true 1];", 300.0)]
    {
        let text = case.replace("mpc.bus([true true]", &format!("{mask} mpc.bus(m"));
        assert_eq!(read_grid(text).unwrap().loads()[0].p_kw, p_kw, "{mask}");
    }
}

#[test]
fn three_phase_tables_are_not_dropped() {
    let message = read_grid(file("matpower-3p-dropped/grid.m")).unwrap_err().to_string();
    assert!(
        message.contains("line 9: the three-phase tables mpc.bus3p, mpc.buslink, mpc.load3p"),
        "{message}"
    );
}

#[test]
fn a_script_is_read_up_to_its_solver() {
    let script = file("matpower-script/grid.m");
    let plain = &script[script.find("mpc").unwrap()..];
    let expected = flow_pu(&read_grid(plain).unwrap(), 25);
    let solved = "o = mpoption('verbose', 0);\n[r, ok] = runpf(feeder, o);\nplot(r.bus(:, 8))";
    let renamed =
        format!("x = 1; clear x; format long\n{}{solved}", plain.replace("mpc", "feeder"));
    for text in [&script, &file("matpower-script/with-runpf.m"), &renamed] {
        assert_eq!(flow_pu(&read_grid(text).unwrap(), 25), expected);
    }
    assert!(read_grid(&renamed).unwrap().notes()[0].contains("solved on line 25"));
    for (statement, cause) in [("clear mpc", "does not set mpc.bus"), ("x = f(mpc);", "as a whole")]
    {
        assert!(read_grid(format!("{plain}{statement}")).unwrap_err().to_string().contains(cause));
    }
}

#[test]
fn a_case_passes_on_its_limits_and_ratings() {
    let grid = read_grid(file("matpower-script/grid.m") + "mpc.branch(2, 6) = 2.5;").unwrap();
    assert_eq!(grid.buses()[1].limits_pu, Some((0.9, 1.1)));
    assert_eq!([0, 1].map(|k| grid.branches()[k].rated_kva()), [None, Some(2500.0)]);
}

#[test]
fn one_infinite_sigma_switches_the_whole_sensor_off() {
    let mut input = data("pgm-infinite-sigma/input.json");
    let on_one_phase = json!([{"id": 9, "measured_object": 5, "measured_terminal_type": 4, "p_measured": [0, 0, 0],
        "q_measured": [0, 0, 0], "p_sigma": [1, 1, 1], "q_sigma": [1, "inf", 1]}]);
    input["asym_power_sensor"] = on_one_phase;
    input["sym_current_sensor"] = json!([{"id": 10, "measured_object": 3, "measured_terminal_type": 0,
        "angle_measurement_type": 0, "i_measured": 1, "i_sigma": 0.1, "i_angle_measured": 0, "i_angle_sigma": "inf"}]);
    let model = read_pgm(input.to_string()).unwrap();
    assert_pu(&estimates(&model)[0], 2, 0.992513);
    assert_pu(&estimates(&model.three_phase(true))[0], (2, Phase::A), 0.992513);
}

#[test]
fn specified_zeros_do_not_overrule_a_files_own_sensors() {
    let model = read_pgm(file("pgm-zero-phase/input.json")).unwrap().three_phase(true);
    let state = &estimates(&model)[0];
    for phase in Phase::WYE {
        assert_pu(state, (2, phase), 0.993193);
        assert_relative_eq!(state.load((2, phase)).unwrap().p_kw, 3.0, epsilon = 1e-3);
    }
    assert_eq!(model.grid().unwrap().loads().len(), 1);
}

#[test]
fn a_nominal_tap_may_lie_outside_its_limits() {
    let grid = read_grid(file("pgm-tap-nom/input.json")).unwrap();
    assert_relative_eq!(flow_pu(&grid, 2), 1.037073, epsilon = 1e-6);
}

#[test]
fn a_tap_regulator_marks_its_transformer_and_is_not_run() {
    let model = read_pgm(file("pgm-tap-regulator/input.json")).unwrap();
    let state = &estimates(&model)[0];
    for (bus, expected) in (1..).zip([1.02995958, 1.02612683, 1.0222827, 1.02057871, 1.04153672]) {
        assert_pu(state, bus, expected);
    }
    let grid = model.grid().unwrap();
    let marks: Vec<_> = grid.branches().iter().map(|branch| branch.is_regulated()).collect();
    assert_eq!(marks, [false, false, false, true]);
    assert_eq!(grid.branches()[3].rated_kva(), Some(400.0));
    assert!(grid.notes()[0].ends_with("stay as filed: 60"));
}

#[test]
fn a_voltage_regulator_holds_its_node_in_a_power_flow() {
    let mut input = data("pgm-batch-refusals/in.json");
    let free = flow_pu(&read_grid(input.to_string()).unwrap(), 2);
    for (status, expected) in [(1, 0.998), (0, free)] {
        input["voltage_regulator"] =
            json!([{"id": 30, "regulated_object": 5, "status": status, "u_ref": 0.998}]);
        let model = read_pgm(input.to_string()).unwrap();
        let state = PowerFlow::new(&model.grid().unwrap()).solve().unwrap();
        assert_pu(&state, 2, expected);
        assert_relative_eq!(state.load(2).unwrap().p_kw, 10.0, epsilon = 1e-6);
        assert_pu(&estimates(&model)[0], 2, 0.992513);
    }
}

fn batch(updates: &str) -> Vec<GridState> {
    let model = read_pgm(file("pgm-batch-refusals/in.json")).unwrap();
    estimates(&model.with_updates(file(&format!("pgm-batch-refusals/{updates}"))).unwrap())
}

#[test]
fn the_lowest_integer_is_an_absent_id() {
    assert_pu(&batch("idmin.json")[0], 2, 0.986314);
}
