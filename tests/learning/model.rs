//! A learned model is saved, applied and updated.

use feederscope::{
    learning::{Learner, Model},
    simulate::{Fault, Run},
    *,
};

use crate::support::*;

/// Two weeks of a small feeder with a reversed meter and a wrong tap.
fn weeks() -> (Metering, Run) {
    let metering = feeder(9, 11);
    let faults =
        [Fault::MeterScale(5.into(), -1.0), Fault::Ratio("supply".into(), 0.into(), 0.975)];
    let run = faults
        .into_iter()
        .fold(history(&metering, 11).snapshots(336), simulate::History::fault)
        .run()
        .unwrap();
    (metering, run)
}

fn first_week(metering: &Metering, run: &Run) -> Model {
    Learner::new(metering.grid(), metering)
        .unwrap()
        .learn(&run.snapshots[..168])
        .unwrap()
        .model()
        .clone()
}

fn estimator(metering: &Metering, model: &Model) -> CoupledEstimator {
    CoupledEstimator::new(metering.grid(), metering).unwrap().model(model).unwrap()
}

#[test]
fn a_model_estimates_new_snapshots_by_windows_and_by_the_tracker() {
    let (metering, run) = weeks();
    let model = first_week(&metering, &run);
    let (estimator, new, truth) =
        (estimator(&metering, &model), &run.snapshots[168..], &run.truth[168..]);
    let allocated = simulate::load_allocation(&metering, new).unwrap();
    let allocation =
        Errors::of_loads(&metering, allocated.iter().map(Estimate::latest), truth).rmse();

    let mut tracker = estimator.tracker(1).unwrap();
    let tracked: Vec<Estimate> =
        new.iter().map(|snapshot| tracker.update(snapshot).unwrap()).collect();
    let windows: Vec<Estimate> =
        new.chunks(24).map(|window| estimator.solve(window).unwrap()).collect();
    for estimates in [&tracked, &windows] {
        let errors =
            Errors::of_loads(&metering, estimates.iter().flat_map(Estimate::snapshots), truth);
        assert!(
            errors.rmse() < 0.5 * allocation && errors.coverage() > 85.0,
            "{} {}",
            errors.rmse(),
            errors.coverage()
        );
    }
    // The tracker knows what one window of all its snapshots knows of the last.
    let whole = estimator.solve(new).unwrap();
    let [one, other] =
        [&tracked[167], &whole].map(|estimate| estimate.latest().load(7).unwrap().p_kw);
    assert!(
        (one.value - other.value).abs() < 0.2 * other.sigma
            && (one.sigma / other.sigma - 1.0).abs() < 0.1
    );
    // Fresh noise alone would fall by √168, which is 13.
    assert!(whole.load(7).unwrap().p_kw.sigma > other.sigma / 4.0);
}

#[test]
fn a_model_goes_on_learning_from_newer_readings() {
    let (metering, run) = weeks();
    let (model, learner) =
        (first_week(&metering, &run), Learner::new(metering.grid(), &metering).unwrap());
    let (new, truth) = (&run.snapshots[168..216], &run.truth[168..]);
    let (alone, updated) =
        (learner.learn(new).unwrap(), learner.updating(&model).learn(new).unwrap());
    let sigma = |estimate: Estimate| estimate.load(7).unwrap().p_kw.sigma;
    assert!(sigma(updated.estimate()) < sigma(alone.estimate()));
    assert!(Errors::of_loads(&metering, updated.estimate().snapshots(), truth).coverage() > 85.0);
    assert_eq!(briefs(&updated), ["meter_scale 5", "ratio supply-0"]);
    assert!(updated.model().to_json().contains("\"snapshots\": 216"));
}

#[test]
fn a_saved_model_gives_the_same_estimates_and_knows_its_grid() {
    let (metering, run) = weeks();
    let model = first_week(&metering, &run);
    let (json, new) = (model.to_json(), &run.snapshots[168..172]);
    let read = Model::from_json(&json).unwrap();
    assert_eq!(read.to_json(), json);
    let [one, other] = [&model, &read]
        .map(|model| estimator(&metering, model).solve(new).unwrap().load(3).unwrap().p_kw);
    assert!(
        (one.value - other.value).abs() < 1e-4 * one.sigma
            && (one.sigma / other.sigma - 1.0).abs() < 1e-4
    );

    for (other, named) in
        [(feeder(10, 11), "does not know the branches"), (feeder(8, 11), "lacks its branches")]
    {
        let refusal = CoupledEstimator::new(other.grid(), &other)
            .unwrap()
            .model(&model)
            .err()
            .unwrap()
            .to_string();
        assert!(refusal.contains(named), "{refusal}");
    }
    let damaged = [
        (json[..json.rfind("0.").unwrap() + 2].to_string(), "cut short"),
        (json[..json.rfind(',').unwrap()].to_string(), "cut short"),
        (json.replace("\"version\": 1", "\"version\": 9"), "upgrade"),
        ("{}".into(), "another kind of file"),
    ];
    for (text, named) in damaged {
        let refusal = Model::from_json(text).unwrap_err().to_string();
        assert!(refusal.contains(named), "{refusal}");
    }
}

#[test]
fn a_file_of_the_first_version_opens_whole() {
    let text = include_str!("../data/model-1.json");
    let model = Model::from_json(text).unwrap();
    let [given, kept] = [text, &model.to_json()]
        .map(|text| serde_json::from_str::<serde_json::Value>(text).unwrap());
    assert_eq!(given, kept);
    let (metering, run) = weeks();
    let estimate = estimator(&metering, &model).solve(&run.snapshots[168..]).unwrap();
    let errors = Errors::of_loads(&metering, estimate.snapshots(), &run.truth[168..]);
    assert!(errors.rmse() < 0.3 * estimate.load(7).unwrap().p_kw.value && errors.coverage() > 85.0);
}
