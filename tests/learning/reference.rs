//! The reference cases, with default options and no word on their unmetered loads.

use std::{collections::HashMap, fs};

use feederscope::{
    learning::{FindingKind, Learned, Learner, Model},
    *,
};

use crate::support::*;

struct Case {
    name: &'static str,
    metering: Metering,
    snapshots: Vec<Snapshot>,
}

impl Case {
    fn open(name: &'static str, grid: &str) -> Self {
        let folder = data().join("cases").join(name);
        let bytes = fs::read(folder.join(grid)).unwrap();
        let grid = if grid.ends_with("json") {
            formats::read_three_phase_grid(bytes)
        } else {
            formats::read_grid(bytes)
        };
        let snapshots =
            formats::read_readings(fs::read(folder.join("readings.csv")).unwrap()).unwrap();
        Self {
            name,
            metering: Metering::builder(&grid.unwrap()).read_in(&snapshots).build().unwrap(),
            snapshots,
        }
    }

    fn learner(&self) -> Learner {
        Learner::new(self.metering.grid(), &self.metering).unwrap()
    }

    /// The errors of the unmetered active powers in the snapshots that are estimated.
    fn errors(&self, estimates: &[Estimate]) -> Errors {
        let at: HashMap<&str, SnapshotEstimate> =
            estimates.iter().flat_map(Estimate::snapshots).map(|one| (one.label(), one)).collect();
        let text =
            fs::read_to_string(data().join("cases").join(self.name).join("truth.csv")).unwrap();
        let (mut lines, mut errors) = (text.lines(), Errors::default());
        let header: Vec<&str> = lines.next().unwrap().split(',').collect();
        let unmetered: Vec<Place> = self.metering.unmetered().collect();
        for row in
            lines.map(|line| header.iter().copied().zip(line.split(',')).collect::<HashMap<_, _>>())
        {
            let place = Place::new(
                row["bus"],
                row.get("phase").map(|phase| Phase::WYE[usize::from(phase.as_bytes()[0] - b'a')]),
            );
            let is_unmetered =
                row.get("unmetered").map_or(unmetered.contains(&place), |mark| *mark == "1");
            if let Some(estimate) = at.get(row["time"]).filter(|_| is_unmetered) {
                errors.add(estimate.load(&place).unwrap().p_kw, row["p_kw"].parse().unwrap());
            }
        }
        errors
    }

    fn check(&self, estimates: &[Estimate], most_kw: f64) {
        let errors = self.errors(estimates);
        println!(
            "{}: {:.3} kW, {:.1} % within their intervals",
            self.name,
            errors.rmse(),
            errors.coverage()
        );
        assert!(errors.rmse() <= most_kw && errors.coverage() >= 85.0);
    }

    fn learn(&self, most_kw: f64) -> Learned {
        let learned = self.learner().learn(&self.snapshots).unwrap();
        println!("{learned}\n{} passes", learned.estimate().iterations());
        self.check(&[learned.estimate()], most_kw);
        assert_eq!(learned.estimate().status(), Status::Converged);
        learned
    }
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn ieee34_month_has_a_regulator_two_steps_off() {
    let learned = Case::open("ieee34-month", "grid.m").learn(5.0);
    assert_eq!(briefs(&learned), ["ratio 814-850"]);
    assert!((number(&learned.findings()[0]) - 0.9875).abs() < 0.004);
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn case69_month_is_stiff() {
    assert_eq!(Case::open("case69-month", "grid.m").learn(8.1).findings(), []);
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn european_lv_weeks_has_six_wrong_phases() {
    let learned = Case::open("european-lv-weeks", "grid.json").learn(0.55);
    let mut phases: Vec<String> = learned
        .findings()
        .iter()
        .map(|one| format!("{} {} {}", brief(one), one.filed, one.value))
        .collect();
    phases.sort();
    assert_eq!(
        phases,
        ["249 c b", "34 c a", "522 c b", "614 a c", "74 b a", "778 a c"]
            .map(|one| format!("phase {one}"))
    );
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn campus_month_has_four_transformers_off_their_taps() {
    let learned = Case::open("campus-month", "grid.m").learn(20.0);
    let mut ratios = found(&learned, FindingKind::Ratio);
    ratios.sort_by_key(|finding| brief(finding));
    assert_eq!(
        ratios.iter().map(|one| brief(one)).collect::<Vec<_>>(),
        ["ratio 11-21", "ratio 12-22", "ratio 14-24", "ratio 15-25"]
    );
    for (finding, truth) in ratios.into_iter().zip([1.025, 0.975, 1.05, 0.975]) {
        assert!((number(finding) - truth).abs() < 3.0 * finding.sigma.unwrap(), "{finding}");
    }
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn a_model_of_the_first_campus_week_estimates_the_others() {
    let case = Case::open("campus-month", "grid.m");
    let (week, rest) = case.snapshots.split_at(case.snapshots.len() / 4);
    let model = Model::from_json(case.learner().learn(week).unwrap().model().to_json()).unwrap();
    let estimator =
        CoupledEstimator::new(case.metering.grid(), &case.metering).unwrap().model(&model).unwrap();
    for window in [1, 12] {
        case.check(
            &rest.chunks(window).map(|window| estimator.solve(window).unwrap()).collect::<Vec<_>>(),
            25.0,
        );
    }
    let mut tracker = estimator.tracker(1).unwrap();
    case.check(
        &rest.iter().map(|snapshot| tracker.update(snapshot).unwrap()).collect::<Vec<_>>(),
        25.0,
    );
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn ieee34_day_has_exact_records() {
    assert_eq!(Case::open("ieee34-day", "../../grids/ieee34.m").learn(23.0).findings(), []);
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn european_lv_has_exact_records() {
    assert_eq!(
        Case::open("european-lv", "../../grids/european-lv.json").learn(0.78).findings(),
        []
    );
}
