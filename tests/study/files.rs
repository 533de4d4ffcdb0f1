//! Choosing readers, and running what they give.

use std::ops::ControlFlow;

use feederscope::{
    Error, Phase, Reading, Sensor, Site,
    formats::read_readings,
    study::{Event, GridFile, Input, MeterLayout, Mode, ReadOptions, Study, StudyError},
};

use crate::summary;

pub const READINGS: &str = include_str!("../data/smoke/readings.csv");

pub fn file() -> GridFile {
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
fn an_opendss_script_is_known_by_its_name_or_its_commands() {
    for name in ["feeder/MASTER.DSS", "feeder/master.txt"] {
        let file = GridFile::open(name, |path| match path {
            "feeder/lines.dss" => Ok("New Line.l sourcebus farm".into()),
            _ => Ok("! A farm\nnew circuit.c basekv=11\nRedirect lines.dss".into()),
        });
        let grid = file.unwrap().grid(false).unwrap();
        assert!(grid.is_three_phase() && grid.buses().len() == 2);
    }
}

#[test]
fn tables_and_exports_join_by_time() {
    let table =
        |time: &str| format!("time,bus,quantity,value,sigma\n2026-06-01 {time},1,v_pu,1,0.01\n");
    let export = "meter,time,import kW\nA,2026-06-01 10:00:04,5\nA,2026-06-01 10:15:03,6\nB,2026-06-01 10:15:03,7\n";
    let files = [("scada1", table("10:00")), ("ami", export.into()), ("scada2", table("10:30"))];
    let mut options = ReadOptions::default();
    options.meter_table = Some("meter,bus\nA,2\n".into());
    let unknown = Input::read(&file(), &files, &options).unwrap_err().to_string();
    assert!(unknown.starts_with("ami: ") && unknown.contains("skip_unknown_meters"), "{unknown}");

    options.skip_unknown_meters = true;
    let input = Input::read(&file(), &files, &options).unwrap();
    let values =
        input.snapshots().map(|one| Vec::from_iter(one.readings.iter().map(|one| one.value)));
    assert_eq!(Vec::from_iter(values), [vec![1.0, 5.0], vec![6.0], vec![1.0]]);
    assert!(input.notes().concat().contains("skipped (1): B"), "{:?}", input.notes());
}

#[test]
fn a_total_is_reported_where_its_phases_are_undetermined() {
    let mut options = ReadOptions::default();
    options.three_phase = true;
    let input = Input::read(&file(), &[("r", READINGS)], &options).unwrap();
    let warnings = summary(&Study::default(), &input).warnings(false);
    let totals = warnings.iter().find(|line| line.starts_with("loads known in total"));
    assert!(totals.is_some_and(|line| line.contains(" 2 (")), "{warnings:?}");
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

#[test]
fn a_second_solution_is_a_warning() {
    let case = include_bytes!("../data/faults/ammeter-second-solution/grid.m");
    let table = include_bytes!("../data/faults/ammeter-second-solution/readings.csv");
    let file = GridFile::open("grid.m", |_| Ok(case.to_vec())).unwrap();
    let input = Input::read(&file, &[("readings.csv", table)], &ReadOptions::default()).unwrap();
    let warnings = summary(&Study::default(), &input).warnings(false).concat();
    assert!(warnings.contains("a second solution fits"), "{warnings}");
}
