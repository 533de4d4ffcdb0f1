//! The values of all files, in a form that no longer shows their layout.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{MeterExport, header::Column, meters::Roster};
use crate::{
    error::{Error, Result},
    formats::tables::{
        cell::quote,
        clock::{Clock, Edge},
    },
    id::list,
};

/// One thing that a meter counts.
pub(super) struct Register {
    /// As the file names it.
    pub name: String,
    pub column: Column,
}

/// Registers whose values come together, as in one row of a table.
pub(super) struct Registers {
    pub list: Vec<Register>,
    pub file: usize,
    pub edge: Edge,
    /// Whether the stated lengths of intervals lack their unit.
    pub has_bare_lengths: bool,
    /// Whether a later value for the same time corrects an earlier one.
    pub is_revised: bool,
}

/// The rows that one meter has of some registers.
pub(super) struct Series {
    pub meter: usize,
    pub registers: Rc<Registers>,
    pub rows: Vec<u32>,
    /// For each row, a value for each register, in volts, amperes, kW or kWh.
    pub values: Vec<f64>,
}

/// A file or a sheet: its name in messages, and the line of its header.
pub(super) struct File {
    pub format: String,
    pub header_line: Option<usize>,
}

/// The rows of all files. A *row* here has one meter and one time, whichever part of a line it comes from.
#[derive(Default)]
pub(super) struct Collected {
    pub files: Vec<File>,
    pub series: Vec<Series>,
    pub lines: Vec<u32>,
    /// Each row's stated interval, or NaN.
    pub lengths_s: Vec<f64>,
}

/// When a row was read.
#[derive(Clone, Copy)]
pub(super) struct When {
    /// As the clock has numbered them: its time, and its start and end.
    pub times: (u32, Option<[u32; 2]>),
    pub length_s: f64,
    pub line: u32,
}

/// Takes the rows that the readers of the layouts find.
pub(super) struct Collector<'a> {
    pub export: &'a MeterExport,
    pub clock: Clock<'a>,
    pub roster: Roster<'a>,
    pub collected: Collected,
    pub notes: Notes,
    /// For each of the caller's names, whether a column or a cell has it.
    pub is_name_met: Vec<bool>,
    /// Whether the current table is the only one.
    pub has_one_table: bool,
    /// The series of a meter and of the address of some registers, which the series keeps alive.
    index: FxHashMap<(usize, *const Registers), usize>,
}

/// Remarks in the order of their first mention, each with what it is about.
#[derive(Default)]
pub(super) struct Notes(Vec<(&'static str, Vec<String>)>);

impl Notes {
    pub fn add(&mut self, remark: &'static str, item: impl ToString) {
        match self.0.iter_mut().find(|note| note.0 == remark) {
            Some(note) => note.1.push(item.to_string()),
            None => self.0.push((remark, vec![item.to_string()])),
        }
    }

    pub fn into_lines(self) -> impl Iterator<Item = String> {
        self.0.into_iter().map(|(remark, items)| {
            let mut seen = rustc_hash::FxHashSet::default();
            format!("{remark}: {}", list(items.iter().filter(|item| seen.insert(*item))))
        })
    }
}

impl File {
    pub fn error(&self, line: Option<u32>, cause: impl ToString) -> Error {
        Error::parse(&self.format, line.map(|line| line as usize).or(self.header_line), cause)
    }
}

impl<'a> Collector<'a> {
    pub fn new(export: &'a MeterExport) -> Result<Self> {
        Ok(Self {
            export,
            clock: Clock::new(&export.dialect)?,
            roster: Roster::new(export)?,
            collected: Collected::default(),
            notes: Notes::default(),
            is_name_met: vec![false; export.renamed.len()],
            has_one_table: true,
            index: FxHashMap::default(),
        })
    }

    /// Goes on to a file.
    pub fn open(&mut self, format: &str, header_line: Option<usize>) {
        self.clock.open(format);
        self.collected.files.push(File { format: format.to_owned(), header_line });
    }

    /// The name that the caller gives a column or a register, if any.
    pub fn renamed(&mut self, name: &str) -> Option<&'a str> {
        let index = self.export.renaming(name)?;
        let old = &self.export.renamed[index].0;
        for (is_met, names) in self.is_name_met.iter_mut().zip(&self.export.renamed) {
            *is_met |= names.0.eq_ignore_ascii_case(old);
        }
        Some(&self.export.renamed[index].1)
    }

    /// Registers of the current file.
    pub fn registers(&mut self, list: Vec<Register>, edge: Edge) -> Result<Registers> {
        let file = self.collected.files.len() - 1;
        let unsigned = list
            .iter()
            .filter(|register| register.column.lacks_sign() && self.export.sign.is_none());
        let unsigned = crate::id::list(unsigned.map(|register| quote(&register.name)));
        if !unsigned.is_empty() {
            let cause = format!(
                "nothing says whether consumption or generation is positive in {unsigned}; give the option `sign`"
            );
            return Err(self.collected.files[file].error(None, cause));
        }
        for register in list.iter().filter(|register| register.column.is_unit_assumed) {
            self.notes.add(
                "OBIS codes without a unit, taken as kWh, kvarh, kW, kvar, V or A",
                quote(&register.name),
            );
        }
        Ok(Registers { list, file, edge, has_bare_lengths: false, is_revised: false })
    }

    /// Adds a row of a meter with its multiplier: a value as written for each of the registers.
    pub fn add(
        &mut self,
        (meter, multiplier): (usize, f64),
        registers: &Rc<Registers>,
        when: When,
        values: &[f64],
    ) -> Result<()> {
        let Collected { files, series, lines, lengths_s } = &mut self.collected;
        let index = *self.index.entry((meter, Rc::as_ptr(registers))).or_insert_with(|| {
            series.push(Series {
                meter,
                registers: registers.clone(),
                rows: Vec::new(),
                values: Vec::new(),
            });
            series.len() - 1
        });
        for (Register { name, column }, value) in registers.list.iter().zip(values) {
            let value =
                value * column.scale * if column.quantity.is_voltage() { 1.0 } else { multiplier };
            if value.is_infinite() {
                let cause = format!(
                    "column {}: it is infinite; leave it empty if it is missing",
                    quote(name)
                );
                return Err(files[registers.file].error(Some(when.line), cause));
            }
            series[index].values.push(value);
        }
        series[index].rows.push(lines.len() as u32);
        lines.push(when.line);
        lengths_s.push(when.length_s);
        self.clock.push(index as u32, when.times);
        Ok(())
    }
}
