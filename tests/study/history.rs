//! Learning, and estimating with what was learned.

use std::ops::ControlFlow;

use feederscope::{
    Error, Tolerances,
    learning::Model,
    study::{Event, Input, Mode, Report, Study, StudyError},
};

use crate::{
    summary,
    suspects::{grid, readings},
};

const TRUE_RATIO: f64 = 0.96;

fn learning() -> Study {
    let mut study = Study::default();
    study.mode = Some(Mode::History);
    study
}

fn with_wrong_tap() -> Input {
    Input::new(&grid(1.0, 400.0), readings(&grid(TRUE_RATIO, 400.0)))
}

#[test]
fn learning_calibrates_what_the_tolerances_allow() {
    let ratio = |study: &Study| {
        let summary = summary(study, &with_wrong_tap());
        summary.learned().unwrap().corrected_grid().branches()[3].off_nominal_ratio()
    };
    assert!((ratio(&learning()) - TRUE_RATIO).abs() < 0.01);
    let mut trusting = learning();
    trusting.tolerances = Some(Tolerances::default().ratio_percent(0.0));
    assert_eq!(ratio(&trusting), 1.0);
}

#[test]
fn a_saved_model_ends_the_misfit() {
    let (input, mut study) = (with_wrong_tap(), Study::default());
    study.mode = Some(Mode::Windows(4));
    assert!(summary(&study, &input).advice().concat().contains("the grid model is a suspect"));

    let saved = summary(&learning(), &input).learned().unwrap().model().to_json();
    study.model = Some(Model::from_json(saved).unwrap());
    for mode in [Mode::Windows(4), Mode::Tracker(4)] {
        study.mode = Some(mode);
        let summary = summary(&study, &input);
        assert_eq!((summary.advice(), summary.shortfall()), (Vec::new(), None));
        assert!(summary.to_string().contains("with a learned model"), "{summary}");
    }
}

#[test]
fn learning_reports_its_progress_and_can_be_cancelled() {
    let mut calls = 0;
    let outcome = learning().run(&with_wrong_tap(), |event| {
        assert!(matches!(event, Event::Progress { stage: "learning", .. }));
        calls += 1;
        if calls < 3 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    assert_eq!((outcome.unwrap_err(), calls), (Error::Cancelled.into(), 3));
}

#[test]
fn the_report_of_a_history_says_what_its_error_bars_include() {
    let mut report = Report::new("street", None).unwrap();
    let summary = learning().run(&with_wrong_tap(), |event| {
        if let Event::Solved(window, estimate) = event {
            report.add(window, estimate).unwrap();
        }
        ControlFlow::Continue(())
    });
    let page = report.to_html(&summary.unwrap());
    assert!(page.contains("include what is still unknown") && !page.contains("not audited"));
}

#[test]
fn options_without_effect_are_refused() {
    let (mut windows, mut history) = (Study::default(), learning());
    (windows.tolerances, history.follow_steps) = (Some(Tolerances::exact()), true);
    for (study, name) in [(windows, "`tolerance`"), (history, "`follow_steps`")] {
        let error = study.run(&with_wrong_tap(), |_| ControlFlow::Continue(())).unwrap_err();
        assert!(matches!(&error, StudyError::Usage(cause) if cause.contains(name)), "{error}");
    }
}
