//! Choosing readers, and running what they give.

use std::ops::ControlFlow;

use feederscope::{
    Error, Phase, Reading, Sensor, Site,
    formats::read_readings,
    study::{Event, GridFile, Input, MeterLayout, Mode, ReadOptions, Study, StudyError},
};

use crate::summary;

const READINGS: &str = include_str!("../data/smoke/readings.csv");

fn file() -> GridFile {
    GridFile::open("grid.m", |_| Ok(include_bytes!("../data/smoke/grid.m").into())).unwrap()
}

fn read(files: &[(&str, &str)]) -> Result<Input, StudyError> {
    Input::read(&file(), files, &ReadOptions::default())
}

#[test]
fn errors_name_their_file() {
    let missing = GridFile::open("gone.m", |_| Err("no such file".into())).unwrap_err();
    assert_eq!(missing.to_string(), "gone.m: no such file");
    let wrong = read(&[("june.csv", &READINGS.replace("504.8", "lots"))]).unwrap_err();
    assert!(wrong.to_string().starts_with("june.csv: readings, line 3"), "{wrong}");
    assert!(matches!(read(&[]), Err(StudyError::Usage(_))));
    assert!(matches!(file().frequency_hz(60.0), Err(StudyError::Usage(_))));
}

#[test]
fn a_phase_in_the_readings_or_the_layout_asks_for_three() {
    let is_three_phase = |input: Input| input.grids().all(|grid| grid.is_three_phase());
    assert!(!is_three_phase(read(&[("r", READINGS)]).unwrap()));
    let table = "time,bus,phase,quantity,value,sigma\n0,2,b,v_pu,1,0.01\n";
    assert!(is_three_phase(read(&[("r", table)]).unwrap()));

    let mut layout = MeterLayout::default();
    (layout.voltages, layout.flows) = (vec!["3:B".into()], vec![Site::flow(1, 2)]);
    let metering = layout.metering(&layout.grid(&file(), false).unwrap()).unwrap();
    let has = |wanted| metering.sensors().any(|sensor| sensor == wanted);
    assert!(has(Sensor::voltage((3, Phase::B))) && !has(Sensor::voltage((3, Phase::A))));
    assert!(has(Sensor::active_power(Site::flow(1, 2).on(Phase::C))));
}

#[test]
fn a_window_that_fails_does_not_lose_the_others() {
    let mut snapshots = read_readings(READINGS).unwrap();
    snapshots[0].readings.extend([1.0, 1.1].map(|pu| Reading::voltage_pu(2, pu, 0.0)));
    let input = Input::with_snapshots(&file(), snapshots, false).unwrap();
    let (mut study, mut seen) = (Study::default(), Vec::new());
    study.mode = Some(Mode::Windows(1));
    let all = study.run(&input, |event| {
        match event {
            Event::Solved(window, _) => seen.push(format!("solved {}", window[0].label)),
            Event::Failed(_, message) => seen.push(message.into()),
            _ => {}
        }
        ControlFlow::Continue(())
    });
    assert!(
        seen[0].starts_with("at 0: exact readings contradict") && seen[1] == "solved 60",
        "{seen:?}"
    );
    assert_eq!(all.unwrap().shortfall().unwrap(), "no estimate for 1 of 2 windows");
    assert_eq!(study.run(&input, |_| ControlFlow::Break(())).unwrap_err(), Error::Cancelled.into());
}

#[test]
fn undetermined_loads_suggest_learning() {
    let suggests = |table: &str| {
        let advice = summary(&Study::default(), &read(&[("r", table)]).unwrap()).advice();
        advice.iter().any(|line| line.contains("undetermined") && line.contains("`learn`"))
    };
    assert!(suggests("time,bus,quantity,value,sigma\n0,1,v_pu,1,0.001\n"));
    assert!(!suggests(READINGS));
}
