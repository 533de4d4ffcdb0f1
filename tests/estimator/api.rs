//! What callers may rely on in the main types: threads, cheap clones and checked indices.

use crate::support::*;
use feederscope::{planning::*, *};

fn two_snapshots() -> Estimate {
    let metering = forecast();
    let run = sunny(&metering).snapshots(2).accuracy(METERS).run().unwrap();
    estimator(&metering).solve(&run.snapshots).unwrap()
}

/// The compiler makes this check.
#[test]
fn the_main_types_are_send_and_sync() {
    fn shared<T: Send + Sync + 'static>() {}
    shared::<(Grid, GridBuilder, GridState, PowerFlow, Metering, Snapshot, Error)>();
    shared::<(CoupledEstimator, Estimate, Tracker, Jacobian)>();
    shared::<(Observability, ObservabilityOptions, Precision)>();
    shared::<(Placement, Recommendation, Probing, ProbingPlan)>();
    shared::<(sdp::Relaxation, sdp::Solution, simulate::Simulation)>();
    shared::<(formats::PgmModel, formats::MeterExport, formats::ResultTable)>();
}

#[test]
fn a_clone_shares_what_another_thread_works_out() {
    let estimate = two_snapshots();
    let report = Observability::check(estimate.grid(), &forecast()).unwrap();
    let clones = (estimate.clone(), report.clone());
    std::thread::scope(|scope| {
        let there = scope.spawn(|| (clones.0.undetermined(), clones.1.precision().unwrap()));
        let (undetermined, precision) = there.join().unwrap();
        assert!(std::ptr::eq(undetermined, estimate.undetermined()));
        assert!(std::ptr::eq(precision, report.precision().unwrap()));
    });
    assert!(std::ptr::eq(clones.0.states(), estimate.states()));
}

#[test]
fn a_snapshot_outside_the_window_is_an_error() {
    let estimate = two_snapshots();
    assert!(std::ptr::eq(estimate.state(1).unwrap(), estimate.latest().state()));
    for index in [2, usize::MAX] {
        for error in [estimate.at(index).unwrap_err(), estimate.state(index).unwrap_err()] {
            assert!(matches!(error, Error::InvalidOption { .. }));
            assert_eq!(
                error.to_string(),
                format!("snapshot: index {index} is out of range for a window of length 2")
            );
        }
    }
}

#[test]
fn a_table_is_read_from_text_or_bytes() {
    let text = "bus,drift_kw,drift_kvar\n890,9,4.5\n";
    let expected = [UnmeteredLoad::at(890).drift(9.0, 4.5)];
    assert_eq!(formats::read_unmetered(text).unwrap(), expected);
    assert_eq!(formats::read_unmetered(Vec::from(text)).unwrap(), expected);
}
