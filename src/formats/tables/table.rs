//! The rows and columns of delimited text, wherever its header is and whatever separates its cells.

use csv::{Reader, ReaderBuilder, StringRecord};

use super::{
    DecimalMark,
    cell::{self, key, quote},
    clock::is_time,
    number::{self, Evidence},
};
use crate::{
    error::{Error, Result},
    id::list,
};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];

/// The header is among this many rows. Titles and export details take a few.
const MAX_ROWS_TO_HEADER: usize = 100;

/// And within this many bytes, so that a file without one is refused at once.
const MAX_BYTES_TO_HEADER: usize = 1 << 18;

/// The most columns of a table with a row for each value, and of an export, which is a spreadsheet's limit.
const MAX_COLUMNS: usize = 1000;
pub(super) const MAX_EXPORT_COLUMNS: usize = 16_384;

/// The cells of a row of units, as [`key`] spells them.
const UNITS: [&str; 30] = [
    "", "unit", "units", "v", "kv", "pu", "a", "ka", "w", "kw", "mw", "var", "kvar", "mvar", "wh",
    "kwh", "mwh", "varh", "kvarh", "mvarh", "va", "kva", "kvah", "deg", "hz", "s", "min", "h",
    "utc", "local",
];

/// The first words of a last row that sums up the others.
const TOTALS: [&str; 5] = ["total", "totals", "grandtotal", "sum", "summe"];

/// A table whose header has been found.
pub(super) struct Table<'a> {
    pub format: &'a str,
    text: &'a str,
    separator: u8,
    pub header_line: usize,
    /// Where the rows start in the text.
    pub body: usize,
    /// How many lines of the file are left out of the text, just above the rows.
    pub skipped_lines: usize,
    /// The columns' names as written.
    pub names: Vec<String>,
    /// The cells of a row of units below the names, or empty ones.
    pub units: Vec<String>,
}

/// One row of data.
pub(super) struct Row<'a> {
    table: &'a Table<'a>,
    record: &'a StringRecord,
    /// The line that it starts on, counted from 1.
    pub line: u32,
}

impl<'a> Table<'a> {
    /// Takes as the header the first row, and the separator, that give the most names that are `known`.
    /// Among equals, one that names a time goes before one that does not, such as a title with a meter's id.
    pub fn find(
        text: &'a str,
        format: &'a str,
        expected: &str,
        known: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        Self::find_wide(text, format, expected, MAX_COLUMNS, known)
    }

    /// The same with another limit on the columns.
    pub fn find_wide(
        text: &'a str,
        format: &'a str,
        expected: &str,
        most_columns: usize,
        known: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let head = &text.as_bytes()[..text.len().min(MAX_BYTES_TO_HEADER)];
        let mut best: Option<((usize, bool), Self)> = None;
        for separator in SEPARATORS {
            let (mut reader, mut record) = (reader(head, separator), StringRecord::new());
            for _ in 0..MAX_ROWS_TO_HEADER {
                let start = reader.position().byte() as usize;
                let is_read = reader.read_record(&mut record).unwrap_or(false);
                let body = reader.position().byte() as usize;
                if !is_read || (body == head.len() && body < text.len()) {
                    break;
                }
                let names = record.iter().take(most_columns).map(cell::trim);
                let found: Vec<_> = names.filter(|name| known(name)).collect();
                let score = (found.len(), found.into_iter().any(is_time));
                if score > best.as_ref().map_or((0, false), |best| best.0) {
                    let mut names: Vec<_> =
                        record.iter().map(|name| cell::trim(name).to_owned()).collect();
                    names.truncate(
                        names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1),
                    );
                    let header_line = 1 + line_ends(&head[..skip_line_ends(head, start)]);
                    let units = vec![String::new(); names.len()];
                    best = Some((
                        score,
                        Self {
                            format,
                            text,
                            separator,
                            header_line,
                            body,
                            skipped_lines: 0,
                            names,
                            units,
                        },
                    ));
                }
            }
        }
        let Some((_, mut table)) = best else {
            let cause = match text.lines().map(cell::trim).find(|line| !line.is_empty()) {
                None => "the file is empty".to_owned(),
                Some(line) => format!(
                    "expected a header with {expected} within the first {MAX_ROWS_TO_HEADER} \
                     rows, and the file starts with {}",
                    quote(line)
                ),
            };
            return Err(Error::parse(format, None, cause));
        };
        if table.names.len() > most_columns {
            return Err(table.header_error(format!(
                "it has {} columns, and the limit is {most_columns}",
                table.names.len()
            )));
        }
        table.take_units();
        Ok(table)
    }

    fn take_units(&mut self) {
        let (mut reader, mut record) =
            (reader(&self.text.as_bytes()[self.body..], self.separator), StringRecord::new());
        if !reader.read_record(&mut record).unwrap_or(false) {
            return;
        }
        let is_unit = |cell: &str| {
            let key = key(cell);
            UNITS.contains(&key.as_str()) || key.contains("yyyy") || key.starts_with("hhmm")
        };
        // A row of one cell, such as `a`, names a bus.
        if record.len() > 1 && record.iter().all(is_unit) {
            for (unit, cell) in self.units.iter_mut().zip(&record) {
                cell::trim(cell).clone_into(unit);
            }
            self.body += reader.position().byte() as usize;
        }
    }

    /// The cells of the lines above the header.
    pub fn title(&self) -> impl Iterator<Item = Vec<&'a str>> {
        let separator = char::from(self.separator);
        let lines = self.text.lines().take(self.header_line - 1);
        lines.map(move |line| {
            line.split([separator, ':'])
                .map(|cell| cell::trim(cell::trim(cell).trim_matches('"')))
                .collect()
        })
    }

    /// An error at a line.
    pub fn error(&self, line: u32, cause: impl ToString) -> Error {
        Error::parse(self.format, Some(line as usize), cause)
    }

    pub fn header_error(&self, cause: impl ToString) -> Error {
        Error::parse(self.format, Some(self.header_line), cause)
    }

    /// The column with the first of the given names that the table has.
    pub fn column(&self, names: &[&str]) -> Result<Option<usize>> {
        for name in names {
            let mut found =
                (0..self.names.len()).filter(|&column| is_named(&self.names[column], &[name]));
            match (found.next(), found.next()) {
                (Some(_), Some(_)) => {
                    return Err(self.header_error(format!("two columns are named {name}")));
                }
                (Some(column), None) => return Ok(Some(column)),
                _ => {}
            }
        }
        Ok(None)
    }

    /// The error for a table without rows.
    pub fn empty(&self) -> Error {
        self.header_error("there are no rows below the header")
    }

    pub fn required(&self, names: &[&str]) -> Result<usize> {
        self.column(names)?.ok_or_else(|| self.missing(names[0]))
    }

    pub fn missing(&self, name: &str) -> Error {
        let found = list(self.names.iter().map(|name| quote(name)));
        self.header_error(format!("expected a column named {name}, and found {found}"))
    }

    /// The decimal mark of the given columns: the caller's, or that of the first number that shows it.
    ///
    /// Where none does, a point between commas and a comma between semicolons are decimal marks.
    pub fn decimal_mark(
        &self,
        columns: &[usize],
        given: Option<DecimalMark>,
    ) -> Result<DecimalMark> {
        Ok(self.shown_decimal_mark(columns, given)?.0)
    }

    /// The same, and whether it was given or shown.
    pub fn shown_decimal_mark(
        &self,
        columns: &[usize],
        given: Option<DecimalMark>,
    ) -> Result<(DecimalMark, bool)> {
        let usual = match self.separator {
            b',' => Some(DecimalMark::Point),
            b';' => Some(DecimalMark::Comma),
            _ => None,
        };
        let (mut shown, mut has_usual, mut doubt) = (given, false, None);
        let mut rows = self.rows();
        while shown.is_none()
            && let Some(row) = rows.next()?
        {
            for &column in columns {
                match number::evidence(row.without_unit(column)) {
                    Evidence::Shows(mark) => shown = shown.or(Some(mark)),
                    Evidence::Either(mark) if Some(mark) == usual => has_usual = true,
                    Evidence::Either(_) if doubt.is_none() => {
                        let cause = format!(
                            "the mark in {} may start a fraction or separate thousands, and no \
                             other number shows which; give the option `decimal_mark`",
                            quote(row.cell(column))
                        );
                        doubt = Some(row.cell_error(column, cause));
                    }
                    _ => {}
                }
            }
        }
        match (shown, doubt) {
            (None, Some(doubt)) if !has_usual => Err(doubt),
            _ => Ok((shown.or(usual).unwrap_or(DecimalMark::Point), shown.is_some())),
        }
    }

    pub fn rows(&self) -> Rows<'_> {
        let bytes = self.text.as_bytes();
        Rows {
            table: self,
            reader: reader(&bytes[self.body..], self.separator),
            record: StringRecord::new(),
            counted: (self.body, 1 + self.skipped_lines + line_ends(&bytes[..self.body])),
        }
    }
}

/// Whether a column has one of the given names, with or without a remark in brackets.
pub(super) fn is_named(column: &str, names: &[&str]) -> bool {
    let keys = [column, column.split(['(', '[']).next().unwrap_or(column)].map(key);
    names
        .iter()
        .any(|name| keys.iter().any(|key| key.chars().eq(name.chars().filter(|&c| c != '_'))))
}

/// The rows of data, without empty rows, comments, repeated headers and a last row of totals.
pub(super) struct Rows<'a> {
    table: &'a Table<'a>,
    reader: Reader<&'a [u8]>,
    record: StringRecord,
    /// A place in the text, and its line.
    counted: (usize, usize),
}

impl Rows<'_> {
    pub fn next(&mut self) -> Result<Option<Row<'_>>> {
        let (table, bytes) = (self.table, self.table.text.as_bytes());
        loop {
            let start = skip_line_ends(bytes, table.body + self.reader.position().byte() as usize);
            self.counted = (start, self.counted.1 + line_ends(&bytes[self.counted.0..start]));
            let line = self.counted.1 as u32;
            if !self
                .reader
                .read_record(&mut self.record)
                .map_err(|error| table.error(line, error))?
            {
                return Ok(None);
            }
            let rest = &bytes[table.body + self.reader.position().byte() as usize..];
            if self.is_data(rest) {
                self.check_shape(line, rest)?;
                return Ok(Some(Row { table, record: &self.record, line }));
            }
        }
    }

    fn is_data(&self, rest: &[u8]) -> bool {
        let cells = || self.record.iter().map(cell::trim);
        let mut filled = cells().filter(|cell| !cell.is_empty());
        let Some(first) = filled.next() else { return false };
        if first.starts_with(|c: char| c.is_ascii_digit()) {
            return true;
        }
        let is_remark = first.starts_with("```") || first.starts_with("# ") || first == "#";
        let is_rule = || cells().all(|cell| cell.bytes().all(|byte| b"-=:".contains(&byte)));
        let is_header = || cells().take(self.table.names.len()).eq(&self.table.names);
        let is_total = || {
            let is_blank = |byte: &u8| byte.is_ascii_whitespace() || b",;|\"`".contains(byte);
            rest.iter().all(is_blank) && TOTALS.contains(&key(first).as_str())
        };
        !(is_remark || is_rule() || is_header() || is_total())
    }

    /// Refuses a row whose cells would land in the wrong columns, or that has swallowed others.
    fn check_shape(&self, line: u32, rest: &[u8]) -> Result<()> {
        let (table, record, width) = (self.table, &self.record, self.table.names.len());
        let holds_row = |cell: &str| {
            cell.split('\n').skip(1).any(|part| {
                part.bytes().filter(|&byte| byte == table.separator).count() + 1 >= width
            })
        };
        let cause = if record.as_slice().contains('\n') && record.iter().any(holds_row) {
            "a quote is opened and not closed, so that one cell holds the rows below".to_owned()
        } else if record.iter().skip(width).any(|cell| !cell::trim(cell).is_empty()) {
            format!(
                "it has {} cells and the header has {width}; a cell that holds the separator, \
                 such as a decimal comma, needs quotes",
                record.len()
            )
        } else if record.len() < width && rest.is_empty() && !table.text.ends_with('\n') {
            format!(
                "the file is cut short: its last row has {} of {width} cells and no line end",
                record.len()
            )
        } else {
            return Ok(());
        };
        Err(table.error(line, cause))
    }
}

impl Row<'_> {
    /// A cell without its padding. It is empty if the table has no such column.
    #[inline]
    pub fn cell(&self, column: impl Into<Option<usize>>) -> &str {
        column.into().and_then(|column| self.record.get(column)).map_or("", cell::trim)
    }

    /// How many cells it has.
    pub fn width(&self) -> usize {
        self.record.len()
    }

    /// What its file is called in messages.
    pub fn format(&self) -> &str {
        self.table.format
    }

    /// A cell that must not be empty.
    #[inline]
    pub fn filled(&self, column: usize) -> Result<&str> {
        Some(self.cell(column))
            .filter(|cell| !cell.is_empty())
            .ok_or_else(|| self.cell_error(column, "it is empty"))
    }

    /// A cell's number, or NaN if it has none.
    #[inline]
    pub fn number(&self, column: impl Into<Option<usize>>, mark: DecimalMark) -> Result<f64> {
        column.into().map_or(Ok(f64::NAN), |column| {
            number::read(self.cell(column), mark)
                .or_else(|cause| number::read(self.without_unit(column), mark).map_err(|_| cause))
                .map_err(|cause| self.cell_error(column, cause))
        })
    }

    /// A cell such as `18.2 kWh` without its unit, if that is the one in the column's name.
    fn without_unit(&self, column: usize) -> &str {
        let cell = self.cell(column);
        let (number, unit) =
            cell.split_at(cell.trim_end_matches(|c: char| c.is_ascii_alphabetic()).len());
        let names = [&self.table.names[column], &self.table.units[column]];
        let mut words = names.iter().flat_map(|name| name.split(|c: char| !c.is_alphanumeric()));
        let is_unit = UNITS.contains(&key(unit).as_str())
            && words.any(|word| word.eq_ignore_ascii_case(unit));
        if is_unit && !number.is_empty() { number.trim_end() } else { cell }
    }

    pub fn error(&self, cause: impl ToString) -> Error {
        self.table.error(self.line, cause)
    }

    pub fn cell_error(&self, column: usize, cause: impl std::fmt::Display) -> Error {
        self.error(format!("column {}: {cause}", quote(&self.table.names[column])))
    }
}

fn reader(bytes: &[u8], separator: u8) -> Reader<&[u8]> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(bytes)
}

fn line_ends(bytes: &[u8]) -> usize {
    bytes.iter().filter(|&&byte| byte == b'\n').count()
}

/// The reader's position may lie before the empty lines that precede a row.
fn skip_line_ends(bytes: &[u8], start: usize) -> usize {
    start + bytes[start..].iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count()
}
