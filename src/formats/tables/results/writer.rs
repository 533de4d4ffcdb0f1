//! The text of results, piece by piece.

use super::{
    ACTIVE_POWER, COLUMNS, Figure, Moment, REACTIVE_POWER, ResultTable, Row, VOLTAGE,
    branches::{self, Flows, LOSSES},
    cells::{csv_cell, json_id, json_string, put, put_id, put_member, put_number},
};
use crate::grid::{End, Phase};

/// The sigmas that the CSV table of buses has.
const CSV_SIGMAS: [usize; 3] = [VOLTAGE, ACTIVE_POWER, REACTIVE_POWER];

/// What a [`ResultWriter`] writes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ResultFormat {
    /// The text of [`ResultTable::to_csv`].
    BusCsv,
    /// The text of [`ResultTable::branches_csv`].
    BranchCsv,
    /// The text of [`ResultTable::losses_csv`].
    LossCsv,
    /// The text of [`ResultTable::to_json`].
    Json,
}

/// Writes a series window by window, in memory that does not grow.
///
/// The pieces add up to the text of one table that holds all the windows. The first one decides whether
/// there are columns for phases and sigmas.
///
/// ```
/// use feederscope::{PowerFlow, feeders, formats::{ResultFormat, ResultTable, ResultWriter}};
///
/// let state = PowerFlow::new(&feeders::ieee34()).solve()?;
/// let (mut writer, mut text) = (ResultWriter::new(ResultFormat::LossCsv), String::new());
/// for hour in ["10:00", "11:00"] {
///     let mut table = ResultTable::new().with_branches();
///     table.push_state(hour, &state)?;
///     text += &writer.write(&table);
/// }
/// text += &writer.finish();
/// assert_eq!(text.lines().count(), 3);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct ResultWriter {
    format: ResultFormat,
    /// How many moments have been written.
    moments: usize,
    has_phases: bool,
    has_sigmas: bool,
}

impl ResultWriter {
    /// A writer that has written nothing.
    pub fn new(format: ResultFormat) -> Self {
        Self { format, moments: 0, has_phases: false, has_sigmas: false }
    }

    /// The next piece of the text. The first one starts with the header.
    #[must_use]
    pub fn write(&mut self, table: &ResultTable) -> String {
        let mut text = String::new();
        if self.moments == 0 && !table.moments.is_empty() {
            self.has_phases = table.rows.iter().any(|row| row.place.phase.is_some());
            self.has_sigmas = table.has_sigmas;
            text = self.header();
        }
        for moment in &table.moments {
            let label = if moment.is_numbered { &self.moments.to_string() } else { &moment.label };
            let (time, buses) =
                (csv_cell(label), table.rows[moment.rows.clone()].iter().chain(&moment.totals));
            match (self.format, &moment.flows) {
                (ResultFormat::Json, _) => self.put_json(&mut text, label, buses, moment),
                (ResultFormat::BusCsv, _) => {
                    buses.for_each(|row| self.put_bus(&mut text, &time, row))
                }
                (ResultFormat::BranchCsv, Some(flows)) => {
                    self.put_branches(&mut text, &time, flows)
                }
                (ResultFormat::LossCsv, Some(flows)) => {
                    text.push_str(&time);
                    self.put_figures(&mut text, &flows.losses, 0..LOSSES.len());
                }
                (_, None) => {}
            }
            self.moments += 1;
        }
        text
    }

    /// The last piece, which closes JSON. It has the header if nothing was written.
    #[must_use]
    pub fn finish(self) -> String {
        let header = if self.moments == 0 { self.header() } else { String::new() };
        header + if self.format == ResultFormat::Json { "\n]}\n" } else { "" }
    }

    fn header(&self) -> String {
        let bus_columns = COLUMNS.map(|(name, sigma, _)| (name, sigma));
        let (start, columns, sigmas): (_, &[_], Vec<_>) = match self.format {
            ResultFormat::Json => return "{\"snapshots\": [".into(),
            ResultFormat::BusCsv => {
                ("time,bus", &bus_columns, CSV_SIGMAS.map(|k| bus_columns[k]).into())
            }
            ResultFormat::BranchCsv => {
                ("time,branch,from_bus,to_bus", &branches::COLUMNS, branches::COLUMNS.into())
            }
            ResultFormat::LossCsv => ("time", &LOSSES, LOSSES.into()),
        };
        let mut names = vec![start];
        names.extend((self.has_phases && self.format != ResultFormat::LossCsv).then_some("phase"));
        names.extend(columns.iter().map(|column| column.0));
        names.extend(sigmas.iter().filter(|_| self.has_sigmas).map(|column| column.1));
        names.join(",") + "\n"
    }

    fn put_phase(&self, csv: &mut String, phase: Option<Phase>) {
        match phase {
            _ if !self.has_phases => {}
            Some(phase) => put(csv, format_args!(",{phase}")),
            None => csv.push(','),
        }
    }

    /// Ends a row with its values and the given ones of their sigmas.
    fn put_figures(
        &self,
        csv: &mut String,
        figures: &[Figure],
        sigmas: impl IntoIterator<Item = usize>,
    ) {
        figures.iter().for_each(|figure| put_number(csv, figure.0));
        if self.has_sigmas {
            sigmas.into_iter().for_each(|column| put_number(csv, figures[column].1));
        }
        csv.push('\n');
    }

    fn put_bus(&self, csv: &mut String, time: &str, row: &Row) {
        csv.push_str(time);
        put_id(csv, Some(&row.place.bus));
        self.put_phase(csv, row.place.phase);
        self.put_figures(csv, &row.figures, CSV_SIGMAS);
    }

    fn put_branches(&self, csv: &mut String, time: &str, flows: &Flows) {
        for row in &flows.rows {
            let branch = &flows.grid.branches()[row.branch];
            csv.push_str(time);
            for id in [branch.given_id(), Some(branch.bus(End::From)), Some(branch.bus(End::To))] {
                put_id(csv, id);
            }
            self.put_phase(csv, row.phase);
            self.put_figures(csv, &row.figures, 0..row.figures.len());
        }
    }

    /// Ends an object with its phase and the figures that it has.
    fn put_members(
        &self,
        json: &mut String,
        phase: Option<Phase>,
        figures: &[Figure],
        names: &[(&str, &str)],
    ) {
        if let Some(phase) = phase {
            put(json, format_args!(", \"phase\": \"{phase}\""));
        }
        for (&(value, sigma), (name, sigma_name)) in figures.iter().zip(names) {
            if !(value.is_nan() && sigma.is_nan()) {
                put_member(json, name, value);
                if self.has_sigmas {
                    put_member(json, sigma_name, sigma);
                }
            }
        }
        json.push('}');
    }

    fn put_json<'a>(
        &self,
        json: &mut String,
        label: &str,
        buses: impl Iterator<Item = &'a Row>,
        moment: &Moment,
    ) {
        let separator = |index: usize| if index == 0 { "" } else { "," };
        put(
            json,
            format_args!(
                "{}\n  {{\"time\": {}, \"buses\": [",
                separator(self.moments),
                json_string(label)
            ),
        );
        let names = COLUMNS.map(|(name, sigma, _)| (name, sigma));
        for (index, Row { place, figures }) in buses.enumerate() {
            put(json, format_args!("{}\n    {{\"bus\": {}", separator(index), json_id(&place.bus)));
            self.put_members(json, place.phase, figures, &names);
        }
        json.push_str("\n  ]");
        if let Some(flows) = &moment.flows {
            json.push_str(", \"branches\": [");
            for (index, row) in flows.rows.iter().enumerate() {
                let branch = &flows.grid.branches()[row.branch];
                let [from, to] = [End::From, End::To].map(|end| json_id(branch.bus(end)));
                let id = branch.given_id().map_or("null".into(), json_id);
                put(
                    json,
                    format_args!(
                        "{}\n    {{\"branch\": {id}, \"from_bus\": {from}, \"to_bus\": {to}",
                        separator(index)
                    ),
                );
                self.put_members(json, row.phase, &row.figures, &branches::COLUMNS);
            }
            json.push_str("\n  ], \"losses\": {");
            self.put_members(json, None, &flows.losses, &LOSSES);
        }
        json.push('}');
    }
}
