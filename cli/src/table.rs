//! The small tables of planning: candidates, inverters and their results.

use std::path::Path;

use feederscope::{Phase, Place};

use crate::{Result, files};

fn phase(text: &str) -> Option<Phase> {
    let mut phases = Phase::WYE.into_iter().chain(Phase::DELTA);
    phases.find(|phase| phase.to_string().eq_ignore_ascii_case(text))
}

/// One row of a table.
pub struct Row<'a> {
    names: &'a [String],
    cells: csv::StringRecord,
    has_decimal_comma: bool,
}

impl Row<'_> {
    /// A cell, unless it is empty or its column is missing.
    pub fn text(&self, column: &str) -> Option<&str> {
        let position = self.names.iter().position(|name| name == column)?;
        self.cells.get(position).filter(|cell| !cell.is_empty())
    }

    pub fn number(&self, column: &str) -> Result<Option<f64>> {
        let parse = |text: &str| {
            let plain = if self.has_decimal_comma { text.replace(',', ".") } else { text.into() };
            plain.parse().map_err(|_| format!("{column} is {text:?}, which is not a number").into())
        };
        self.text(column).map(parse).transpose()
    }

    /// The columns `bus` and `phase`.
    pub fn place(&self) -> Result<Place> {
        let known =
            |text| phase(text).ok_or(format!("phase is {text:?}, not a, b, c, ab, bc or ca"));
        let phase = self.text("phase").map(known).transpose()?;
        Ok(Place::new(self.text("bus").ok_or("bus is missing")?, phase))
    }
}

/// Reads a table whose header has some of `columns` and no others. Commas, semicolons or tabs divide its cells.
pub fn read_table<T>(
    path: &Path,
    columns: &[&str],
    item: impl Fn(&Row) -> Result<T>,
) -> Result<Vec<T>> {
    let bytes = files::read(path)?;
    // A byte-order mark overrides the encoding.
    let legacy = std::str::from_utf8(&bytes).is_err();
    let text = if legacy { encoding_rs::WINDOWS_1252 } else { encoding_rs::UTF_8 }.decode(&bytes).0;
    let header = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let delimiter = header.bytes().find(|byte| b",;\t".contains(byte)).unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());
    let header = reader.headers().map_err(files::in_file(path))?;
    let names: Vec<String> = header.iter().map(str::to_lowercase).collect();
    for (k, name) in names.iter().enumerate() {
        if !columns.contains(&name.as_str()) || names[..k].contains(name) {
            let (name, known): (String, _) = (name.chars().take(40).collect(), columns.join(", "));
            let cause =
                format!("the column {name:?} is unknown or repeated; the columns are {known}");
            return Err(files::in_file(path)(cause));
        }
    }
    let mut items = Vec::new();
    for cells in reader.records() {
        let cells = cells.map_err(files::in_file(path))?;
        let line = cells.position().map_or(0, csv::Position::line);
        if cells.iter().any(|cell| !cell.is_empty()) {
            let row = Row { names: &names, cells, has_decimal_comma: delimiter == b';' };
            items.push(
                item(&row).map_err(|cause| format!("{}, line {line}: {cause}", path.display()))?,
            );
        }
    }
    if items.is_empty() {
        return Err(files::in_file(path)("the table has no rows"));
    }
    Ok(items)
}

/// Writes a table.
pub fn write_table<const N: usize>(
    out: &mut dyn std::io::Write,
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(header)?;
    rows.into_iter().try_for_each(|row| writer.write_record(row))?;
    Ok(out.write_all(&writer.into_inner()?)?)
}

/// The cell of a value that may be absent.
pub fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(String::new, |value| value.to_string())
}
