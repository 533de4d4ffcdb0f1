//! Small grids of our own, against the voltages that power-grid-model finds; see `data/pgm/generate.py`.

use feederscope::{CoupledEstimator, GridState, Phase, Place, PowerFlow, formats};
use serde_json::Value;

/// Runs the estimates or the power flows, and returns how many there were.
fn compare(
    estimates: bool,
    tolerance_pu: f64,
    solve: impl Fn(formats::PgmModel) -> GridState,
) -> usize {
    let mut count = 0;
    for line in include_str!("../data/pgm/peer.jsonl").lines() {
        let case: Value = serde_json::from_str(line).unwrap();
        for (key, three_phase) in [("symmetric", false), ("asymmetric", true)] {
            let Some(expected) = case[key].as_object().filter(|_| case["estimate"] == estimates)
            else {
                continue;
            };
            let state = solve(
                formats::read_pgm(case["input"].to_string()).unwrap().three_phase(three_phase),
            );
            for (node, phases) in expected {
                for (phase, voltage) in Phase::WYE.into_iter().zip(phases.as_array().unwrap()) {
                    let place = Place::new(node, three_phase.then_some(phase));
                    let found = state.voltage(&place).unwrap();
                    let [magnitude, angle] = [0, 1].map(|part| voltage[part].as_f64().unwrap());
                    let across =
                        2.0 * magnitude * ((found.angle_deg - angle).to_radians() / 2.0).sin();
                    let error = (found.magnitude_pu - magnitude).hypot(across);
                    assert!(
                        error < tolerance_pu,
                        "{}, {key}, node {place}: {error:e} pu",
                        case["name"]
                    );
                }
            }
            count += 1;
        }
    }
    count
}

#[test]
fn power_flows_agree_for_each_winding_group_and_component() {
    // A link has about 1e-8 pu of impedance there, and none here.
    let count =
        compare(false, 3e-8, |model| PowerFlow::new(&model.grid().unwrap()).solve().unwrap());
    assert_eq!(count, 37);
}

#[test]
fn noisy_sensors_of_each_kind_get_the_same_weights() {
    let count = compare(true, 1e-7, |model| {
        let run = &model.runs().unwrap()[0];
        let estimator = CoupledEstimator::new(&run.grid, &run.metering().build().unwrap()).unwrap();
        estimator.solve(&run.snapshots).unwrap().state(0).unwrap().clone()
    });
    assert_eq!(count, 2);
}
