//! A small grid with two meters, and what an export says of it.

use std::{fs, path::Path};

use feederscope::{
    Accuracy, Grid, Sensor,
    formats::{MeterData, MeterExport, read_grid},
};

pub fn file(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/formats").join(name))
        .unwrap()
}

/// The 0.4 kV buses 1, 2 and 3 in a row.
pub fn grid() -> Grid {
    read_grid(file("grid.m")).unwrap()
}

/// With the meter A1 at bus 2, and B2 at bus 3.
pub fn export() -> MeterExport {
    MeterExport::new(&grid(), Accuracy::exact().power_percent(1.0)).meter_table(file("meters.csv"))
}

#[track_caller]
pub fn read(export: &MeterExport, text: impl AsRef<[u8]>) -> MeterData {
    assert!(MeterExport::recognises(&text));
    export.read(text).unwrap()
}

#[track_caller]
pub fn assert_refused(export: &MeterExport, text: impl AsRef<[u8]>, expected: &str) {
    let message = export.read(text).unwrap_err().to_string();
    assert!(message.contains(expected), "{message}");
}

/// Each snapshot's value of a sensor to a millionth, with a dash where it is absent.
pub fn values(data: &MeterData, sensor: &Sensor) -> String {
    let shown = data.snapshots.iter().map(|snapshot| {
        let mut found = snapshot.readings.iter().filter(|r| r.sensor == *sensor && !r.is_absent());
        let value = found.next().map(|reading| (reading.value * 1e6).round() / 1e6 + 0.0);
        assert!(found.next().is_none(), "two readings of {sensor}");
        value.map_or("-".into(), |value| value.to_string())
    });
    shown.collect::<Vec<_>>().join(" ")
}

pub fn kw(data: &MeterData, bus: i32) -> String {
    values(data, &Sensor::active_power(bus))
}

#[track_caller]
pub fn assert_noted(data: &MeterData, expected: &str) {
    assert!(data.notes.iter().any(|note| note.contains(expected)), "{:?}", data.notes);
}
