//! A table that is read piece by piece gives what it gives when read whole.

use std::fmt::Write;

use feederscope::{
    Error, Result, Snapshot,
    formats::{Dialect, ReadingStream},
};
use jiff::{Timestamp, tz::TimeZone};

const BERLIN: &str = "CET-1CEST,M3.5.0,M10.5.0/3";

/// Some 4 MB of quarter hours from the first of October, across the change of the clocks.
fn table(time_format: &str, line_end: &str) -> String {
    let (zone, start) =
        (TimeZone::posix(BERLIN).unwrap(), "2026-10-01T00:00+02".parse::<Timestamp>().unwrap());
    let mut text = format!("Feeder 7{line_end}time;bus;quantity;value;sigma{line_end}");
    for step in 0..28 * 96 {
        for bus in 0..40 {
            let time = Timestamp::from_second(start.as_second() + 900 * step + bus / 10).unwrap();
            let time = time.to_zoned_datetime(zone.clone()).strftime(time_format);
            write!(text, "{time};Mühle {bus};p_kw;{step},5;1{line_end}").unwrap();
        }
    }
    text
}

/// The snapshots, and how many were left for the end.
fn streamed(dialect: &Dialect, text: &str, chunk: usize) -> Result<(Vec<Snapshot>, usize)> {
    let (mut stream, mut snapshots) = (ReadingStream::new(dialect.clone()), Vec::new());
    for chunk in text.as_bytes().chunks(chunk) {
        snapshots.extend(stream.push(chunk)?);
    }
    let last = stream.finish()?;
    let count = last.len();
    snapshots.extend(last);
    Ok((snapshots, count))
}

#[test]
fn pieces_give_the_snapshots_of_the_whole() {
    let berlin = Dialect::new().time_zone(BERLIN);
    let iso = table("%F %T", "\r\n");
    // A first piece that ends within the hour that comes twice, and dates that show their order late.
    let in_fold = iso.rfind("2026-10-25 02:15:01").unwrap();
    for (text, chunk) in [(&iso, 4099), (&iso, in_fold), (&table("%d/%m/%Y %T", "\r"), 65_537)] {
        let (snapshots, last) = streamed(&berlin, text, chunk).unwrap();
        assert!(snapshots == berlin.read_readings(text).unwrap(), "in pieces of {chunk}");
        assert!(last < snapshots.len() / 3, "{last} were held back");
    }
}

#[test]
fn disorder_and_faults_are_named() {
    let (plain, text) = (Dialect::new(), table("%FT%T%:z", "\n"));
    let late = format!("{text}2026-10-02T00:00:00+02:00;1;p_kw;1;1\n");
    assert!(matches!(streamed(&plain, &late, 1 << 16), Err(Error::Unsupported { .. })));
    let faulty = text.replace("Mühle 3;p_kw;2000,5", "Mühle 3;p_kw;x");
    assert_eq!(
        streamed(&plain, &faulty, 1 << 16).unwrap_err(),
        plain.read_readings(&faulty).unwrap_err()
    );
}
