//! One of pandapower's tables, and its cells with errors that name them.

use std::fmt;

use rustc_hash::FxHashMap;
use serde_json::Value;

use super::FORMAT;
use crate::{
    error::{Error, Result},
    formats::tables::cell::quote,
    id::Id,
};

#[derive(Debug)]
pub(super) struct Table {
    name: &'static str,
    columns: FxHashMap<String, usize>,
    /// Each row's index and cells.
    rows: Vec<(i64, Vec<Value>)>,
    positions: FxHashMap<i64, usize>,
}

/// One element. It prints as its table and index, such as `line 3`.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    table: &'a Table,
    pub index: i64,
    cells: &'a [Value],
}

/// A number however pandas or numpy have written it. Truth counts as 1.
pub(super) fn number(value: &Value) -> Option<f64> {
    match value.get("_object").unwrap_or(value) {
        Value::Number(number) => number.as_f64(),
        Value::Bool(flag) => Some(f64::from(*flag)),
        Value::Null => Some(f64::NAN),
        Value::String(text) => match text.trim().to_ascii_lowercase().as_str() {
            "true" => Some(1.0),
            "false" => Some(0.0),
            "" | "none" | "<na>" => Some(f64::NAN),
            text => text.parse().ok(),
        },
        _ => None,
    }
}

impl Table {
    /// The error is the cause.
    pub fn new(
        name: &'static str,
        columns: impl IntoIterator<Item = String>,
        rows: Vec<(i64, Vec<Value>)>,
    ) -> Result<Self, String> {
        let mut positions = FxHashMap::default();
        // Tables of characteristics are joined from pieces, and nothing refers to their index.
        for (position, (index, _)) in rows.iter().enumerate() {
            if positions.insert(*index, position).is_some() && !name.ends_with("_table") {
                return Err(format!("the index {index} is used twice"));
            }
        }
        Ok(Self { name, columns: columns.into_iter().zip(0..).collect(), rows, positions })
    }

    pub fn has(&self, column: &str) -> bool {
        self.columns.contains_key(column)
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.rows.iter().map(|(index, cells)| Row { table: self, index: *index, cells })
    }

    pub fn find(&self, index: i64) -> Option<Row<'_>> {
        Some(Row { table: self, index, cells: &self.rows[*self.positions.get(&index)?].1 })
    }

    /// Gives columns the new name and the factor that `change` has for them, unless that name is taken.
    pub fn convert(&mut self, change: impl Fn(&str) -> Option<(String, f64)>) {
        let changes: Vec<_> =
            self.columns.iter().filter_map(|(name, &at)| Some((at, change(name)?))).collect();
        for (position, (name, factor)) in changes {
            if *self.columns.entry(name).or_insert(position) == position && factor != 1.0 {
                for cell in self.rows.iter_mut().map(|row| &mut row.1[position]) {
                    if let Some(number) = number(cell) {
                        *cell = (number * factor).into();
                    }
                }
            }
        }
    }
}

impl fmt::Display for Row<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.table.name, self.index)
    }
}

impl<'a> Row<'a> {
    /// The name of its table.
    pub fn kind(self) -> &'static str {
        self.table.name
    }

    /// The id of its branch.
    pub fn id(self) -> Id {
        self.to_string().into()
    }

    /// The id of a further bus or branch that it is made of.
    pub fn part_id(self, part: &str) -> Id {
        format!("{self}/{part}").into()
    }

    pub fn error(self, cause: impl fmt::Display) -> Error {
        Error::parse(FORMAT, None, format!("{self}: {cause}"))
    }

    pub fn has(self, column: &str) -> bool {
        self.table.has(column)
    }

    pub fn cell(self, column: &str) -> &'a Value {
        self.table.columns.get(column).map_or(&Value::Null, |&position| &self.cells[position])
    }

    /// A cell's text, unless it has none.
    pub fn text(self, column: &str) -> Option<&'a str> {
        let text = self.cell(column).as_str()?.trim();
        (!["", "nan", "None", "<NA>"].contains(&text)).then_some(text)
    }

    /// A finite number, unless the cell is empty.
    pub fn optional(self, column: &str) -> Result<Option<f64>> {
        match number(self.cell(column)) {
            Some(number) if number.is_nan() => Ok(None),
            Some(number) if number.is_finite() => Ok(Some(number)),
            _ => {
                let cell = self.cell(column);
                let found = quote(&cell.as_str().map_or_else(|| cell.to_string(), str::to_owned));
                Err(self.error(format_args!("{column} is {found}, and must be a finite number")))
            }
        }
    }

    /// A figure that changes no result, such as a rating: whatever is no positive number counts as none.
    pub fn if_positive(self, column: &str) -> Option<f64> {
        number(self.cell(column)).filter(|number| number.is_finite() && *number > 0.0)
    }

    pub fn or(self, column: &str, default: f64) -> Result<f64> {
        Ok(self.optional(column)?.unwrap_or(default))
    }

    pub fn number(self, column: &str) -> Result<f64> {
        self.optional(column)?.ok_or_else(|| self.error(format_args!("{column} is missing")))
    }

    pub fn positive(self, column: &str) -> Result<f64> {
        match self.number(column)? {
            value if value > 0.0 => Ok(value),
            value => Err(self.error(format_args!("{column} is {value}, and must be positive"))),
        }
    }

    pub fn integer(self, column: &str) -> Result<i64> {
        match self.number(column)? {
            value if value.fract() == 0.0 => Ok(value as i64),
            value => Err(self.error(format_args!("{column} is {value}, and must be whole"))),
        }
    }

    pub fn flag(self, column: &str, default: bool) -> Result<bool> {
        Ok(self.optional(column)?.map_or(default, |number| number != 0.0))
    }

    pub fn is_in_service(self) -> Result<bool> {
        self.flag("in_service", true)
    }

    /// How many equal elements the row stands for.
    pub fn parallel(self) -> Result<f64> {
        self.optional("parallel")?.map_or(Ok(1.0), |_| self.positive("parallel"))
    }
}
