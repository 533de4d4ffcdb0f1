//! The state estimation cases of the power-grid-model project: each folder with an `input.json` is one.

use std::{
    error::Error,
    f64::consts::{PI, TAU},
    fs,
    path::{Path, PathBuf},
};

use feederscope::{
    CoupledEstimator, Estimate, Observability, Phase, Place, Quantity, Snapshot, Status,
    formats::{PgmRun, read_pgm},
};
use serde_json::{Map, Value};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

/// The least tolerance on a voltage, in pu or radians: the expected ones come from iterations that stop early.
const LEAST_TOLERANCE: f64 = 1e-6;

/// How far, in sigmas, an estimate may be from a reading of a case that has no expected voltages.
const LARGEST_MISFIT: f64 = 3.0;

macro_rules! ensure {
    ($holds:expr, $($message:tt)*) => {
        let holds: bool = $holds;
        if !holds {
            return Err(format!($($message)*).into());
        }
    };
}

fn case_folders(folder: &Path) -> Vec<PathBuf> {
    if folder.join("input.json").exists() {
        return vec![folder.to_owned()];
    }
    let mut inner: Vec<_> =
        fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    inner.sort();
    inner.iter().filter(|path| path.is_dir()).flat_map(|path| case_folders(path)).collect()
}

fn json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// The expected nodes of each entry, from either layout.
fn expected_nodes(output: &Value) -> Vec<Vec<Map<String, Value>>> {
    let keyed = |row: &Value| match row {
        Value::Array(values) => {
            let names = output["attributes"]["node"].as_array().unwrap().iter();
            names.map(|name| name.as_str().unwrap().to_owned()).zip(values.clone()).collect()
        }
        _ => row.as_object().unwrap().clone(),
    };
    let entries =
        output["data"].as_array().cloned().unwrap_or_else(|| vec![output["data"].clone()]);
    let nodes = |entry: &Value| entry["node"].as_array().into_iter().flatten().map(keyed).collect();
    entries.iter().map(nodes).collect()
}

/// The case's own tolerance on an attribute.
fn tolerance(params: &Value, attribute: &str, expected: f64) -> f64 {
    let atol = &params["atol"];
    let absolute = [atol, &atol[attribute], &atol["default"]].into_iter().find_map(Value::as_f64);
    absolute.unwrap() + params["rtol"].as_f64().unwrap() * expected.abs()
}

/// Compares the nodes with the estimate, and returns how many voltages that were.
fn compare(
    estimate: &Estimate,
    snapshot: &Snapshot,
    nodes: &[Map<String, Value>],
    params: &Value,
) -> Outcome<usize> {
    let grid = estimate.grid();
    // Where no angle is measured, the reader may add an exact one as the reference.
    let angle = snapshot.readings.iter().find(|r| r.sensor.quantity == Quantity::VoltageAngleDeg);
    let has_clock = angle.is_some_and(|angle| angle.sigma > 0.0);
    let mut offset = has_clock.then_some(0.0);
    let has_voltages = nodes.iter().any(|node| node.contains_key("u") || node.contains_key("u_pu"));
    let mut count = 0;
    for node in nodes {
        let id = node["id"].as_i64().unwrap();
        let width = if grid.is_three_phase() { 3 } else { 1 };
        let volts = 1e3 * grid.bus(id).unwrap().nominal_kv / (width as f64).sqrt();
        for phase in 0..width {
            let place = Place::new(id, grid.is_three_phase().then_some(Phase::WYE[phase]));
            let (voltage, load) = (
                estimate.state(0).unwrap().voltage(&place)?,
                estimate.state(0).unwrap().load(&place)?,
            );
            for (name, value) in node {
                let Some(expected) = value.as_f64().or(value[phase].as_f64()) else { continue };
                let (miss, least) = match name.as_str() {
                    "u_pu" => (voltage.magnitude_pu - expected, LEAST_TOLERANCE),
                    "u" => (voltage.magnitude_pu * volts - expected, LEAST_TOLERANCE * volts),
                    "u_angle" => {
                        let apart = voltage.angle_deg.to_radians() - expected;
                        let apart = apart - *offset.get_or_insert(apart);
                        ((apart + PI).rem_euclid(TAU) - PI, LEAST_TOLERANCE)
                    }
                    "p" if !has_voltages => (-1e3 * load.p_kw - expected, 0.0),
                    "q" if !has_voltages => (-1e3 * load.q_kvar - expected, 0.0),
                    _ => continue,
                };
                let allowed = tolerance(params, name, expected).max(least);
                ensure!(miss.abs() <= allowed, "{name} of node {place} is off by {miss:e}");
                count += usize::from(has_voltages);
            }
        }
    }
    Ok(count)
}

fn check_entry(
    run: &PgmRun,
    snapshot: &Snapshot,
    nodes: &[Map<String, Value>],
    params: &Value,
) -> Outcome {
    let metering = run.metering().build()?;
    let report =
        Observability::options().snapshots(1).skip_precision(true).check(&run.grid, &metering)?;
    let is_expected = params["raises"]["raises"] != "NotObservableError";
    ensure!(report.is_observable() == is_expected, "observable: {}", report.is_observable());
    let estimate =
        CoupledEstimator::new(&run.grid, &metering)?.solve(std::slice::from_ref(snapshot))?;
    if !is_expected {
        let named =
            report.verdicts().filter(|(_, known)| !known.voltage() || !known.load()).count();
        ensure!(named > 0 && !estimate.undetermined().is_empty(), "no bus is named");
        return Ok(());
    }
    ensure!(estimate.status() == Status::Converged, "status: {:?}", estimate.status());
    if compare(&estimate, snapshot, nodes, params)? == 0 {
        for reading in snapshot.readings.iter().filter(|r| !r.is_absent() && r.sigma > 0.0) {
            let misfit =
                (estimate.state(0).unwrap().read(&reading.sensor)? - reading.value) / reading.sigma;
            ensure!(misfit.abs() < LARGEST_MISFIT, "{reading} is missed by {misfit} sigma");
        }
    }
    Ok(())
}

fn check_case(folder: &Path, output: &Path, three_phase: bool) -> Outcome {
    let mut model = read_pgm(fs::read(folder.join("input.json"))?)?.three_phase(three_phase);
    if output.to_string_lossy().ends_with("_batch.json") {
        model = model.with_updates(fs::read(folder.join("update_batch.json"))?)?;
    }
    let (runs, params) = (model.runs()?, json(&folder.join("params.json")));
    let entries: Vec<_> =
        runs.iter().flat_map(|run| run.snapshots.iter().map(move |s| (run, s))).collect();
    let expected = expected_nodes(&json(output));
    ensure!(entries.len() == expected.len(), "{} entries", entries.len());
    for ((run, snapshot), nodes) in entries.into_iter().zip(&expected) {
        check_entry(run, snapshot, nodes, &params)
            .map_err(|e| format!("entry {}: {e}", snapshot.label))?;
    }
    Ok(())
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn every_case_matches() {
    let root = Path::new(&std::env::var("FEEDERSCOPE_DATA").unwrap()).join("power-grid-model");
    let (mut count, mut failures) = (0, Vec::new());
    for folder in case_folders(&root) {
        for name in ["sym_output", "sym_output_batch", "asym_output", "asym_output_batch"] {
            let output = folder.join(name).with_extension("json");
            if output.exists() {
                count += 1;
                if let Err(error) = check_case(&folder, &output, name.starts_with("asym")) {
                    failures.push(format!(
                        "{}: {error}",
                        output.strip_prefix(&root).unwrap().display()
                    ));
                }
            }
        }
    }
    assert!(failures.is_empty(), "{} of {count} failed:\n{}", failures.len(), failures.join("\n"));
    assert!(count >= 56, "only {count} outputs");
}
