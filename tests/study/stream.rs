//! Tables that are read as they are solved.

use std::{fmt::Write, ops::ControlFlow};

use feederscope::study::{Event, Input, Mode, ReadOptions, StreamedInput, Study, StudyError};

use crate::files::{READINGS, file};

/// Some megabytes, with a remark on each row. One sensor is first read near the end.
fn table() -> String {
    let (mut text, remark) =
        (String::from("time,bus,to_bus,quantity,value,sigma,remark\n"), "x".repeat(2000));
    for minute in 0..200 {
        for row in READINGS.lines().filter_map(|line| line.strip_prefix("0,")) {
            writeln!(text, "{},{row},{remark}", 60 * minute).unwrap();
        }
        if minute > 190 {
            writeln!(text, "{},3,,p_kw,{},1,", 60 * minute, 100 + minute).unwrap();
        }
    }
    text
}

fn scan(text: &str) -> Result<Option<StreamedInput<'_>>, StudyError> {
    StreamedInput::scan(&file(), "year.csv", move || Ok(text.as_bytes()), &ReadOptions::default())
}

fn record(lines: &mut Vec<String>) -> impl FnMut(Event<'_>) -> ControlFlow<()> {
    |event| {
        lines.push(match event {
            Event::Solved(window, estimate) => {
                format!("{} {:?}", window[0].label, estimate.load(3))
            }
            other => format!("{other:?}"),
        });
        ControlFlow::Continue(())
    }
}

#[test]
fn a_streamed_table_gives_the_results_of_the_whole_one() {
    let text = table();
    let whole = Input::read(&file(), &[("year.csv", &text)], &ReadOptions::default()).unwrap();
    let streamed = scan(&text).unwrap().unwrap();
    for mode in [Mode::Windows(7), Mode::Tracker(5)] {
        let (mut study, mut expected, mut seen) = (Study::default(), Vec::new(), Vec::new());
        study.mode = Some(mode);
        let summary = study.run(&whole, record(&mut expected)).unwrap().to_string();
        assert_eq!(study.run_streamed(&streamed, record(&mut seen)).unwrap().to_string(), summary);
        assert!(seen == expected && seen.len() >= 2 * 200 / 7);
    }
}

#[test]
fn a_late_fault_comes_before_any_result_and_disorder_asks_for_the_whole() {
    let text = table();
    let wrong = scan(&format!("{text}12000,2,,v_pu,lots,1,\n")).unwrap_err().to_string();
    let line = text.lines().count() + 1;
    assert!(wrong.starts_with(&format!("year.csv: readings, line {line}")), "{wrong}");
    assert!(scan(&format!("{text}30,2,,v_pu,1,1,\n")).unwrap().is_none());
    assert!(scan("meter,time,import kWh\n2,10:00,1\n").unwrap().is_none());
}
