//! Spellings of times, zones and daylight saving, and the alignment of clocks.

use feederscope::{
    Result, Snapshot,
    formats::{DateOrder, Dialect},
};

/// A rule, so that the tests need no time zone database.
const BERLIN: &str = "CET-1CEST,M3.5.0,M10.5.0/3";

/// Reads a power for each `(time, bus)`, whose value is the row's index.
fn read(dialect: &Dialect, rows: &[(&str, u32)]) -> Result<Vec<Snapshot>> {
    let rows = rows
        .iter()
        .enumerate()
        .map(|(index, (time, bus))| format!("{time};{bus};p_kw;{index};1\n"));
    dialect.read_readings(
        format!("time;bus;quantity;value;sigma\n{}", rows.collect::<String>()).as_bytes(),
    )
}

fn of_one_bus(dialect: &Dialect, times: &[&str]) -> Result<Vec<Snapshot>> {
    read(dialect, &times.iter().map(|time| (*time, 1)).collect::<Vec<_>>())
}

fn rows_of(snapshots: &[Snapshot]) -> Vec<Vec<usize>> {
    snapshots
        .iter()
        .map(|snapshot| snapshot.readings.iter().map(|r| r.value as usize).collect())
        .collect()
}

fn steps_s(snapshots: &[Snapshot]) -> Vec<f64> {
    snapshots.windows(2).map(|pair| pair[1].time_s.unwrap() - pair[0].time_s.unwrap()).collect()
}

#[test]
fn spellings_of_one_instant() {
    // `date -u -d 2026-06-23T14:05 +%s`
    const INSTANT_S: f64 = 1_782_223_500.0;
    for time in [
        "2026-06-23T14:05:00Z",
        "2026-06-23 14:05",
        "2026-06-23 14:05:00.000 UTC",
        "2026-06-23T19:35:00+05:30",
        "2026-06-23T10:05:00-0400",
        "2026-06-23 16:05:00+02",
        "2026-06-23T16:05+02:00[Europe/Berlin]",
        "2026-06-23 16:05 CEST",
        "2026/6/23 14:05",
        "23.06.2026 14:05:00",
        "23/06/2026 14:05",
        "6/23/26 2:05 PM",
        "23-Jun-2026 14:05",
        "June 23rd, 2026 at 2:05pm",
        "Tue, 23 Jun 2026 14:05:00 GMT",
        "2026年6月23日 14:05",
        "20260623T140500Z",
        "202606231405",
        "1782223500",
        "46196.586806",
        "1782223500000",
    ] {
        let snapshots = of_one_bus(&Dialect::new(), &[time]).unwrap();
        assert_eq!((snapshots[0].time_s, snapshots[0].label.as_str()), (Some(INSTANT_S), time));
    }
}

#[test]
fn rows_are_sorted_by_time_and_not_by_spelling() {
    for times in [
        ["10", "9", "100"],
        ["t10", "t9", "t100"],
        ["10:00", "9:59", "1:00 PM"],
        ["2026-06-01 24:00", "2026-06-01", "2026-06-02 12:15 am"],
        ["01/07/2026 00:00", "30/06/2026 23:45", "01/07/2026 00:15"],
        ["2026-10-25T02:00+01:00", "2026-10-25T02:45+02:00", "2026-10-25T02:15+01:00"],
    ] {
        assert_eq!(
            rows_of(&of_one_bus(&Dialect::new(), &times).unwrap()),
            [[1], [0], [2]],
            "{times:?}"
        );
    }
    let named = of_one_bus(&Dialect::new(), &["before", "after"]).unwrap();
    assert_eq!((rows_of(&named), named[0].time_s), (vec![vec![0], vec![1]], None));
}

#[test]
fn day_and_month_are_not_guessed() {
    let two_days = ["01/06/2026 10:00", "02/06/2026 10:00"];
    let message = of_one_bus(&Dialect::new(), &two_days).unwrap_err().to_string();
    assert!(message.contains("line 2") && message.contains("`date_order`"), "{message}");
    for (order, days) in [(DateOrder::DayFirst, 1.0), (DateOrder::MonthFirst, 31.0)] {
        assert_eq!(
            steps_s(&of_one_bus(&Dialect::new().date_order(order), &two_days).unwrap()),
            [days * 86_400.0]
        );
    }
    let one_day = of_one_bus(&Dialect::new(), &["01/06/2026 10:00", "01/06/2026 10:15"]).unwrap();
    assert_eq!(one_day[1].time_s, Some(36_900.0));
}

#[test]
fn the_repeated_hour_is_told_apart_by_the_order_of_rows() {
    let mut times = ["01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
        .map(|time| format!("2026-10-25 {time}"));
    for expected in [[[0], [1], [2], [3], [4], [5]], [[5], [4], [3], [2], [1], [0]]] {
        let rows = times.each_ref().map(String::as_str);
        let snapshots = of_one_bus(&Dialect::new().time_zone(BERLIN), &rows).unwrap();
        assert_eq!(rows_of(&snapshots), expected);
        assert_eq!(steps_s(&snapshots), [1800.0; 5]);
        assert!(
            of_one_bus(&Dialect::new(), &rows).unwrap_err().to_string().contains("`time_zone`")
        );
        times.reverse();
    }
}

#[test]
fn the_skipped_hour_takes_no_time() {
    let snapshots =
        of_one_bus(&Dialect::new().time_zone(BERLIN), &["2026-03-29 01:45", "2026-03-29 03:00"])
            .unwrap();
    assert_eq!(steps_s(&snapshots), [900.0]);
}

#[test]
fn times_that_cannot_be_placed_are_refused() {
    let (plain, berlin) = (Dialect::new(), Dialect::new().time_zone(BERLIN));
    for (dialect, times, expected) in [
        (&berlin, ["2026-03-29 01:45", "2026-03-29 02:30"], "is skipped"),
        (&berlin, ["2026-10-25 01:45", "2026-10-25 02:30"], "comes twice"),
        (&plain, ["2026-06-01 10:00Z", "2026-06-01 10:15"], "has no offset"),
        (&plain, ["2026-02-28", "2026-02-30"], "is not in the calendar"),
        (&plain, ["2026-06-01 10:00", "soon"], "is a name"),
        (&plain, ["23:45", "00:00"], "may be of the next day"),
        (&plain, ["1 June 2026", "2 juin 2026"], "expected a time"),
        (&plain, ["2026-06-01 10:00Z", "2026-06-01 10:00 IST"], "expected a time"),
    ] {
        let message = of_one_bus(dialect, &times).unwrap_err().to_string();
        assert!(message.contains("line 3") && message.contains(expected), "{message}");
    }
}

#[test]
fn clocks_that_differ_by_seconds_form_one_snapshot() {
    let rows = [
        ("09:59:57", 1),
        ("10:00:58", 1),
        ("10:00:00", 2),
        ("10:01:00", 2),
        ("10:00:04", 3),
        ("10:01:05", 3),
    ];
    let aligned = read(&Dialect::new(), &rows).unwrap();
    assert_eq!(rows_of(&aligned), [[0, 2, 4], [1, 3, 5]]);
    assert_eq!(aligned[1].label, "10:01:00");
    assert_eq!(read(&Dialect::new().align_s(0.0), &rows).unwrap().len(), 6);
    assert_eq!(
        rows_of(&read(&Dialect::new().align_s(3.0), &rows).unwrap()),
        [vec![0, 2], vec![4], vec![1, 3], vec![5]]
    );
    // However wide the span, a sensor's next reading starts the next snapshot.
    assert_eq!(read(&Dialect::new().align_s(600.0), &rows).unwrap(), aligned);
}

#[test]
fn distinct_moments_stay_apart() {
    for rows in [
        [("0", 1), ("1", 2)],
        [("10:00", 1), ("10:01", 2)],
        [("10:00:00.00", 1), ("10:00:00.02", 1)],
    ] {
        assert_eq!(read(&Dialect::new(), &rows).unwrap().len(), 2, "{rows:?}");
    }
}

#[test]
fn an_offset_counts_east_however_it_is_spelt() {
    let rows = [("2026-06-01 10:00 GMT+1", 1), ("2026-06-01 10:00", 2)];
    for zone in ["GMT+1", "gmt +01:00", "UTC+1", "+0100", "CET+1", "CET-1"] {
        assert_eq!(read(&Dialect::new().time_zone(zone), &rows).unwrap().len(), 1, "{zone}");
    }
    let rows = [("2026-06-01 15:00Z", 1), ("2026-06-01 10:00", 2)];
    for zone in ["GMT-5", "EST-5", "EST5"] {
        assert_eq!(read(&Dialect::new().time_zone(zone), &rows).unwrap().len(), 1, "{zone}");
    }
    let message = read(&Dialect::new().time_zone("MEZ+1"), &rows).unwrap_err().to_string();
    assert!(message.contains("east or west"), "{message}");
}

#[test]
fn an_hour_that_repeats_before_midnight_is_not_merged() {
    let csv = super::support::file("repeated-hour-midnight/r.csv");
    let santiago = Dialect::new().time_zone("<-04>4<-03>,M9.1.6/24,M4.1.6/24");
    assert_eq!(steps_s(&santiago.read_readings(&csv).unwrap()), [1800.0; 5]);
    // Only the system's database knows of Chile.
    if jiff::tz::TimeZone::get("America/Santiago").is_ok() {
        assert!(
            Dialect::new().read_readings(&csv).unwrap_err().to_string().contains("`time_zone`")
        );
    }
    // On another day, two rows for one time are two meters.
    assert_eq!(Dialect::new().read_readings(csv.replace("-04-", "-06-")).unwrap().len(), 4);
}

#[test]
fn the_moment_of_a_change_may_be_written_on_the_old_clock() {
    let berlin = Dialect::new().time_zone(BERLIN);
    for (day, times) in [
        ("03-29", &["01:30", "02:00", "03:30"][..]),
        ("10-25", &["02:00", "02:30", "03:00", "02:30", "03:00", "03:30"]),
    ] {
        let times: Vec<_> = times.iter().map(|time| format!("2026-{day} {time}")).collect();
        let snapshots = of_one_bus(&berlin, &times.iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!(steps_s(&snapshots.unwrap()), vec![1800.0; times.len() - 1]);
    }
    let standard = of_one_bus(&berlin, &["2026-03-29 02:00", "2026-03-29 03:00"]);
    assert!(standard.unwrap_err().to_string().contains("is skipped"));
}
