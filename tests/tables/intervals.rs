//! The interval that a value is counted over: stated, shown by the times, changing, or differing between meters.

use approx::assert_relative_eq;
use feederscope::formats::Dialect;

use super::support::{assert_noted, assert_refused, export, file, kw, read};

fn clock(minutes: u32) -> String {
    format!("{:02}:{:02}", minutes / 60, minutes % 60)
}

/// Rows of a steady 2 kW over intervals of so many minutes, with the cells that `times` makes of their bounds.
fn steady(header: &str, lengths: &[u32], times: impl Fn(u32, u32) -> String) -> String {
    let mut start = 0;
    let rows = lengths.iter().map(|&length| {
        start += length;
        format!("A1,{},{}\n", times(start - length, start), f64::from(length) / 30.0)
    });
    format!("Meter,{header},Import kWh\n{}", rows.collect::<String>())
}

#[test]
fn a_rows_own_bounds_or_duration_decide() {
    assert_eq!(
        kw(&read(&export(), file("export-interval-change/export.csv")), 2),
        ["2"; 8].join(" ")
    );
    let dated = |minutes| format!("2026-05-14 {}", clock(minutes));
    type Cells<'a> = &'a dyn Fn(u32, u32) -> String;
    let layouts: [(&str, Cells); 8] = [
        ("End,Duration", &|from, to| format!("{},{}", dated(to), to - from)),
        ("Start,Duration", &|from, to| format!("{},{}", dated(from), 60 * (to - from))),
        ("Time,Duration", &|from, to| format!("{},{}", dated(to), clock(to - from))),
        ("Time,Resolution", &|from, to| format!("{},PT{}M", dated(to), to - from)),
        ("Date,From,To", &|from, to| format!("2026-05-14,{},{}:59", clock(from), clock(to - 1))),
        ("Period", &|from, to| format!("{} - {}", dated(from), clock(to))),
        ("Date,Time", &|from, to| format!("2026-05-14,{}-{}", clock(from), clock(to))),
        ("Timestamp,Interval start", &|from, to| format!("{},{}", dated(to), dated(from))),
    ];
    for (header, times) in layouts {
        let data = read(&export(), steady(header, &[30, 15, 15, 60, 15], times));
        assert_eq!(kw(&data, 2), "2 2 2 2 2", "{header}");
    }
    let backward = "Meter,Start,End,Import kWh\nA1,2026-05-14 10:00,2026-05-14 09:00,1\n";
    assert_refused(&export(), backward, "line 2: its interval ends before it starts");
}

#[test]
fn an_interval_may_end_at_midnight_or_at_a_change_of_the_clocks() {
    let csv = "Meter,Date,Start time,End time,Import kWh\nA1,2026-05-14,23:45,00:00,1\nA1,2026-05-15,00:00,00:15,2\n";
    let data = read(&export(), csv);
    assert_eq!(
        (kw(&data, 2).as_str(), data.snapshots[0].label.as_str()),
        ("4 8", "2026-05-14 24:00")
    );

    let chicago = export().dialect(Dialect::new().time_zone("CST6CDT,M3.2.0,M11.1.0"));
    assert_eq!(kw(&read(&chicago, file("export-dst-interval-end/export.csv")), 2), "2 1.6 2.4 1.2");
    let rows = |day: &str, times: &[&str]| {
        let rows = times
            .windows(2)
            .map(|pair| format!("A1,2026-{day} {},2026-{day} {},1\n", pair[0], pair[1]));
        format!("Meter,Start,End,Import kWh\n{}", rows.collect::<String>())
    };
    let spring = rows("03-08", &["01:00", "01:30", "03:00", "03:30"]);
    let autumn = rows("11-01", &["00:30", "01:00", "01:30", "01:00", "01:30", "02:00"]);
    assert_eq!([kw(&read(&chicago, &spring), 2), kw(&read(&export(), &spring), 2)], ["2 2 2"; 2]);
    assert_eq!(kw(&read(&chicago, autumn), 2), "2 2 2 2 2");
}

#[test]
fn the_times_alone_show_a_lasting_change_and_leave_a_short_one_open() {
    let of_ends = |lengths: &[u32]| read(&export(), steady("Time", lengths, |_, to| clock(to)));
    let of_starts =
        |lengths: &[u32]| read(&export(), steady("Start", lengths, |from, _| clock(from)));
    for lengths in
        [[[30; 8], [15; 8], [15; 8]], [[15; 8], [30; 8], [30; 8]]].map(|runs| runs.concat())
    {
        assert_eq!(
            [kw(&of_ends(&lengths), 2), kw(&of_starts(&lengths), 2)],
            [(); 2].map(|()| ["2"; 24].join(" "))
        );
    }
    let short = of_ends(&[30, 30, 30, 15, 15, 15, 15, 15]);
    assert_eq!(kw(&short, 2), "- - - 2 2 2 2 2");
    assert_noted(&short, "whether rows are lost or the interval has changed: 3");
}

#[test]
fn a_longer_interval_is_a_mean_over_several_snapshots() {
    let csv = file("export-mixed-intervals-on-bus/export.csv");
    let shared =
        read(&export().meter_table(file("export-mixed-intervals-on-bus/meters.csv")), &csv);
    assert_eq!(kw(&shared, 2), "- 4.4 - 4.4");
    let sum = &shared.snapshots[1].readings[0];
    assert_eq!(sum.span, 2);
    assert_relative_eq!(sum.sigma, 0.004_f64.hypot(0.02).hypot(0.02));

    let by_start = csv.lines().map(|line| {
        let cells: Vec<_> = line.split(',').collect();
        let duration = [("Meter", "Duration (min)"), ("A1", "15"), ("B2", "30")]
            .into_iter()
            .find(|row| row.0 == cells[0]);
        format!("{},{},{},{}\n", cells[0], cells[1], duration.unwrap().1, cells[3])
    });
    for text in [csv.clone(), by_start.collect()] {
        let apart = read(&export(), text);
        assert_eq!([kw(&apart, 2), kw(&apart, 3)], ["0.8 4 0.8 4", "- 2 - 2"]);
        assert_eq!(apart.snapshots[1].label, "2026-05-14 00:30");
        assert_eq!(
            apart.snapshots[1].readings.iter().map(|reading| reading.span).collect::<Vec<_>>(),
            [1, 2]
        );
    }
}
