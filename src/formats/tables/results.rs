//! Results as CSV and JSON text.

use std::{borrow::Cow, fmt::Write, ops::Range};

use super::cell::FORMULA_STARTS;
use crate::{
    error::Result,
    estimator::Estimate,
    grid::{Grid, Place},
    jacobian::GridState,
    metering::{Quantity, Sensor},
};

/// The columns of values: each one's name, its sigma's name, and its quantity.
const COLUMNS: [(&str, &str, Quantity); 4] = [
    ("v_pu", "v_sigma", Quantity::VoltagePu),
    ("angle_deg", "angle_sigma", Quantity::VoltageAngleDeg),
    ("p_kw", "p_sigma", Quantity::ActivePowerKw),
    ("q_kvar", "q_sigma", Quantity::ReactivePowerKvar),
];
pub(super) const VOLTAGE: usize = 0;
pub(super) const ACTIVE_POWER: usize = 2;

/// The sigmas that the CSV table has.
const CSV_SIGMAS: [usize; 3] = [VOLTAGE, ACTIVE_POWER, 3];

/// The voltage and load of each bus at each moment, to be written as CSV, JSON or an SVG plot.
///
/// It collects any number of windows, and keeps only their figures.
///
/// ```
/// use feederscope::{PowerFlow, feeders, formats::ResultTable};
///
/// let mut table = ResultTable::new();
/// table.push_state("noon", &PowerFlow::new(&feeders::ieee34()).solve()?)?;
/// assert!(table.to_csv().starts_with("time,bus,v_pu,angle_deg,p_kw,q_kvar\nnoon,800,1.05,"));
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
pub struct ResultTable {
    pub(super) moments: Vec<Moment>,
    pub(super) rows: Vec<Row>,
    has_sigmas: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Moment {
    pub label: String,
    pub rows: Range<usize>,
}

#[derive(Debug, Clone)]
pub(super) struct Row {
    pub place: Place,
    /// Value and sigma, in the order of [`COLUMNS`].
    pub figures: [(f64, f64); 4],
}

impl ResultTable {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds each snapshot of an estimate, with its sigmas.
    ///
    /// # Errors
    /// Those of [`SnapshotEstimate::read`](crate::SnapshotEstimate::read).
    pub fn push(&mut self, estimate: &Estimate) -> Result<()> {
        self.has_sigmas = true;
        estimate.snapshots().try_for_each(|snapshot| {
            self.push_moment(snapshot.label(), estimate.grid(), |sensor| {
                snapshot.read(sensor).map(|read| (read.value, read.sigma))
            })
        })
    }

    /// Adds a state that has no sigmas, such as a power flow's. Beside estimates its sigmas are 0.
    ///
    /// # Errors
    /// Those of [`GridState::read`].
    pub fn push_state(&mut self, label: &str, state: &GridState) -> Result<()> {
        self.push_moment(label, state.grid(), |sensor| Ok((state.read(sensor)?, 0.0)))
    }

    fn push_moment(
        &mut self,
        label: &str,
        grid: &Grid,
        read: impl Fn(&Sensor) -> Result<(f64, f64)>,
    ) -> Result<()> {
        let start = self.rows.len();
        for place in grid.places() {
            let mut figures = [(0.0, 0.0); 4];
            for (figure, (.., quantity)) in figures.iter_mut().zip(COLUMNS) {
                *figure = read(&Sensor::new(quantity, &place))?;
            }
            self.rows.push(Row { place, figures });
        }
        let label =
            if label.is_empty() { self.moments.len().to_string() } else { label.to_owned() };
        self.moments.push(Moment { label, rows: start..self.rows.len() });
        Ok(())
    }

    /// The table `time,bus,[phase,]v_pu,angle_deg,p_kw,q_kvar[,v_sigma,p_sigma,q_sigma]`.
    ///
    /// Numbers read back to the same bits. The sigma of an undetermined value is `inf`. A name that a
    /// spreadsheet would take for a formula gets an apostrophe before it.
    pub fn to_csv(&self) -> String {
        let has_phases = self.rows.iter().any(|row| row.place.phase.is_some());
        let sigmas = if self.has_sigmas { &CSV_SIGMAS[..] } else { &[] };
        let mut names = vec!["time", "bus"];
        names.extend(has_phases.then_some("phase"));
        names.extend(COLUMNS.map(|column| column.0));
        names.extend(sigmas.iter().map(|&column| COLUMNS[column].1));
        let mut csv = names.join(",") + "\n";
        for moment in &self.moments {
            let time = csv_cell(&moment.label);
            for Row { place, figures } in &self.rows[moment.rows.clone()] {
                put(&mut csv, format_args!("{time},{}", csv_cell(&place.bus.to_string())));
                match place.phase {
                    Some(phase) => put(&mut csv, format_args!(",{phase}")),
                    None if has_phases => csv.push(','),
                    None => {}
                }
                for number in figures
                    .iter()
                    .map(|figure| figure.0)
                    .chain(sigmas.iter().map(|&column| figures[column].1))
                {
                    put(&mut csv, format_args!(",{:?}", unsigned_zero(number)));
                }
                csv.push('\n');
            }
        }
        csv
    }

    /// `{"snapshots": [{"time", "buses": [{"bus", "phase", "v_pu", "v_sigma", …}]}]}`, with the
    /// names of [`to_csv`](Self::to_csv) and `angle_sigma`.
    ///
    /// JSON has no infinity, so the sigma of an undetermined value is `null`.
    pub fn to_json(&self) -> String {
        let mut json = String::from("{\"snapshots\": [");
        for (index, moment) in self.moments.iter().enumerate() {
            let separator = if index == 0 { "" } else { "," };
            put(
                &mut json,
                format_args!("{separator}\n  {{\"time\": {}", json_string(&moment.label)),
            );
            json.push_str(", \"buses\": [");
            for (index, Row { place, figures }) in self.rows[moment.rows.clone()].iter().enumerate()
            {
                let separator = if index == 0 { "" } else { "," };
                let bus = place.bus.to_string();
                let bus = if place.bus.as_number().is_some() { bus } else { json_string(&bus) };
                put(&mut json, format_args!("{separator}\n    {{\"bus\": {bus}"));
                if let Some(phase) = place.phase {
                    put(&mut json, format_args!(", \"phase\": \"{phase}\""));
                }
                for (&(value, sigma), (name, sigma_name, _)) in figures.iter().zip(COLUMNS) {
                    put_member(&mut json, name, value);
                    if self.has_sigmas {
                        put_member(&mut json, sigma_name, sigma);
                    }
                }
                json.push('}');
            }
            json.push_str("\n  ]}");
        }
        json + "\n]}\n"
    }
}

fn put(text: &mut String, arguments: std::fmt::Arguments<'_>) {
    // Writing to a string cannot fail.
    let _ = text.write_fmt(arguments);
}

fn unsigned_zero(number: f64) -> f64 {
    number + 0.0
}

fn put_member(json: &mut String, name: &str, number: f64) {
    if number.is_finite() {
        put(json, format_args!(", \"{name}\": {:?}", unsigned_zero(number)));
    } else {
        put(json, format_args!(", \"{name}\": null"));
    }
}

fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Text as one cell that stays text. Any separator is quoted, as spreadsheets differ in which they split at.
fn csv_cell(text: &str) -> Cow<'_, str> {
    let is_formula =
        text.starts_with(FORMULA_STARTS) || text.trim_start().starts_with(FORMULA_STARTS);
    let is_number = || text.parse::<f64>().is_ok_and(f64::is_finite);
    let text = if is_formula && !is_number() {
        Cow::Owned(format!("'{text}"))
    } else {
        Cow::Borrowed(text)
    };
    if text.contains([',', ';', '\t', '"', '\n', '\r']) {
        format!("\"{}\"", text.replace('"', "\"\"")).into()
    } else {
        text
    }
}
