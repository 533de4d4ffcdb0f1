//! From an `.xlsx` workbook to each of its sheets as CSV, with a line for each row.

use std::{
    fmt::Write,
    io::{self, Cursor, Read},
};

use calamine::{DataRef, ExcelDateTime, Reader, SheetType, SheetVisible, Xlsx};
use jiff::{SignedDuration, civil::DateTime};
use zip::ZipArchive;

use crate::error::{Error, Result};

/// A workbook may unpack to this many times its size, and at least to the floor, but never beyond the
/// ceiling. Sheets of numbers pack to about a tenth. The same limit holds for the text of its cells.
const MOST_EXPANSION: usize = 200;
const FLOOR_BYTES: usize = 1 << 24;
const CEILING_BYTES: usize = 1 << 30;

/// The most files in its archive: a few for each sheet.
const MOST_PARTS: usize = 10_000;

/// A spreadsheet's last row and column.
const MOST_ROWS: u32 = 1 << 20;
const MOST_COLUMNS: u32 = 1 << 14;

/// The days of a spreadsheet's calendar, which ends with the year 9999.
const DAYS: std::ops::Range<f64> = 0.0..2_958_465.0;

/// The name and the text of each visible sheet that has content, of which there is one. `None` if the bytes
/// are no workbook.
pub(super) fn sheets(bytes: &[u8], format: &str) -> Result<Option<Vec<(String, String)>>> {
    let archive =
        bytes.starts_with(b"PK\x03\x04").then(|| ZipArchive::new(Cursor::new(bytes)).ok());
    let is_workbook = |archive: &ZipArchive<_>| archive.index_for_name("xl/workbook.xml").is_some();
    let Some(archive) = archive.flatten().filter(is_workbook) else { return Ok(None) };
    let limit = bytes.len().saturating_mul(MOST_EXPANSION).clamp(FLOOR_BYTES, CEILING_BYTES);
    let sheets = check_parts(archive, limit).and_then(|()| read(bytes, limit));
    sheets.map(Some).map_err(|cause| Error::parse(format, None, format!("the workbook {cause}")))
}

fn damaged(cause: impl ToString) -> String {
    format!(
        "is damaged: {}",
        cause.to_string().chars().take(200).collect::<String>().escape_debug()
    )
}

fn too_large(limit: usize) -> String {
    format!(
        "expands beyond the limit of {} MiB for a file of its size; save its sheets as CSV",
        limit >> 20
    )
}

/// Unpacks each part to count its bytes, since an archive may understate them.
fn check_parts(mut archive: ZipArchive<Cursor<&[u8]>>, limit: usize) -> Result<(), String> {
    if archive.len() > MOST_PARTS {
        return Err(format!("has more than {MOST_PARTS} parts"));
    }
    let mut left = limit as u64;
    for index in 0..archive.len() {
        let mut part = archive.by_index(index).map_err(damaged)?.take(left + 1);
        let size = io::copy(&mut part, &mut io::sink()).map_err(damaged)?;
        left = left.checked_sub(size).ok_or_else(|| too_large(limit))?;
    }
    Ok(())
}

fn read(bytes: &[u8], limit: usize) -> Result<Vec<(String, String)>, String> {
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let visible = (workbook.sheets_metadata().iter()).filter(|sheet| {
        sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible
    });
    let names: Vec<_> = visible.map(|sheet| sheet.name.clone()).collect();
    let (mut sheets, mut left) = (Vec::new(), limit);
    for name in names {
        let mut cells = workbook.worksheet_cells_reader(&name).map_err(damaged)?;
        let (mut text, mut next) = (String::new(), (0, 0));
        while let Some(cell) = cells.next_cell().map_err(damaged)? {
            let (position @ (row, column), before) = (cell.get_position(), text.len());
            if position < next || row >= MOST_ROWS || column >= MOST_COLUMNS {
                return Err(damaged(format!(
                    "the cells of row {} are out of place",
                    u64::from(row) + 1
                )));
            }
            if *cell.get_value() != DataRef::Empty {
                let commas = if row > next.0 { column } else { column - next.1.saturating_sub(1) };
                text.extend(std::iter::repeat_n('\n', (row - next.0) as usize));
                text.extend(std::iter::repeat_n(',', commas as usize));
                put(&mut text, cell.get_value());
                next = (row, column + 1);
            }
            // Each cell counts, as several sheets may share one part.
            left = left.checked_sub(1 + text.len() - before).ok_or_else(|| too_large(limit))?;
        }
        sheets.extend((!text.is_empty()).then(|| (name, text + "\n")));
    }
    if sheets.is_empty() { Err("has no visible sheet with content".into()) } else { Ok(sheets) }
}

fn put(csv: &mut String, value: &DataRef<'_>) {
    let quoted = |text: &str| text.replace('"', "\"\"").replace(['\r', '\n'], " ");
    // Writing to a string cannot fail.
    let _ = match value {
        DataRef::Int(number) => write!(csv, "{number}"),
        DataRef::Float(number) => write!(csv, "{number}"),
        DataRef::Bool(flag) => write!(csv, "{flag}"),
        DataRef::Error(error) => write!(csv, "{error}"),
        DataRef::DateTime(time) => {
            write!(csv, "{}", moment(time).unwrap_or_else(|| "#DATE!".into()))
        }
        DataRef::SharedString(text) => write!(csv, "\"{}\"", quoted(text)),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            write!(csv, "\"{}\"", quoted(text))
        }
        DataRef::Empty => Ok(()),
    };
}

/// A date with its time, or up to a whole day a time alone. A day's fraction is rounded to the second, as
/// times that were filled down a column drift by milliseconds.
fn moment(time: &ExcelDateTime) -> Option<String> {
    let days = Some(time.as_f64()).filter(|days| DAYS.contains(days))?;
    let seconds = (days * super::clock::DAY_S).round() as i64;
    let clock = |hour: i64, minute: i64, second: i64| match second {
        0 => format!("{hour:02}:{minute:02}"),
        _ => format!("{hour:02}:{minute:02}:{second:02}"),
    };
    if days <= 1.0 || time.is_duration() {
        return Some(clock(seconds / 3600, seconds / 60 % 60, seconds % 60));
    }
    let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
    let written = DateTime::new(
        year as i16,
        month as i8,
        day as i8,
        hour as i8,
        minute as i8,
        second as i8,
        0,
    );
    let time =
        written.ok()?.checked_add(SignedDuration::from_secs(i64::from(milli >= 500))).ok()?;
    Some(format!(
        "{} {}",
        time.date(),
        clock(time.hour().into(), time.minute().into(), time.second().into())
    ))
}
