//! Readings, from files or from a DataFrame's columns.

use std::sync::Arc;

use feederscope::{
    Quantity, Reading, Snapshot,
    formats::{DateOrder, DecimalMark, Dialect, Sign, VoltageBasis},
    study::{Input, ReadOptions},
};
use pyo3::{prelude::*, pybacked::PyBackedBytes};

use crate::{
    calls::{Result, choice, interruptible},
    grid::GridFile,
};

/// Times that are closer than this may be one snapshot's, which only the whole table can show.
const MOST_SKEW_S: f64 = 60.0;

/// Where times are that close, a table with this share of all sensors at each is not skewed, but fast.
const FULL_SHARE: f64 = 0.75;

/// The attributes of `feederscope.Format`, and `three_phase`.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Format {
    three_phase: bool,
    meter_table: Option<PyBackedBytes>,
    meter: Option<String>,
    skip_unknown_meters: bool,
    sign: Option<String>,
    volts: Option<String>,
    interval_s: Option<f64>,
    column: Vec<(String, String)>,
    voltage_error: Option<f64>,
    power_error: Option<f64>,
    accuracy_class: Option<f64>,
    power_floor: Option<f64>,
    time_zone: Option<String>,
    date_order: Option<String>,
    decimal_mark: Option<String>,
    encoding: Option<String>,
    sheet: Option<String>,
    align_s: Option<f64>,
}

impl Format {
    fn options(self) -> Result<ReadOptions> {
        let mut dialect = self.time_zone.into_iter().fold(Dialect::new(), Dialect::time_zone);
        dialect = self.encoding.into_iter().fold(dialect, Dialect::encoding);
        dialect = self.sheet.into_iter().fold(dialect, Dialect::sheet);
        dialect = self.align_s.into_iter().fold(dialect, Dialect::align_s);
        if let Some(word) = &self.date_order {
            let orders =
                [("day-first", DateOrder::DayFirst), ("month-first", DateOrder::MonthFirst)];
            dialect = dialect.date_order(choice("date_order", word, &orders)?);
        }
        if let Some(word) = &self.decimal_mark {
            let marks = [("point", DecimalMark::Point), ("comma", DecimalMark::Comma)];
            dialect = dialect.decimal_mark(choice("decimal_mark", word, &marks)?);
        }
        let signs = [("consumption", Sign::Consumption), ("generation", Sign::Generation)];
        let bases = [
            ("line-to-line", VoltageBasis::LineToLine),
            ("line-to-neutral", VoltageBasis::LineToNeutral),
        ];
        let mut options = ReadOptions::default();
        options.three_phase = self.three_phase;
        options.dialect = dialect;
        options.meter_table = self.meter_table.map(|bytes| bytes.to_vec());
        options.meter = self.meter.map(Into::into);
        options.skip_unknown_meters = self.skip_unknown_meters;
        options.sign = self.sign.map(|word| choice("sign", &word, &signs)).transpose()?;
        options.volts = self.volts.map(|word| choice("volts", &word, &bases)).transpose()?;
        options.interval_s = self.interval_s;
        options.columns = self.column;
        options.voltage_percent = self.voltage_error;
        options.power_percent = self.power_error;
        options.accuracy_class = self.accuracy_class;
        options.power_floor_kw = self.power_floor;
        Ok(options)
    }
}

/// A long table in which each distinct time and sensor is spelled once, for the library's own reader to judge.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
pub struct Columns {
    /// A table of readings with a row for each time, whose value is its code.
    times: String,
    /// The same with a row for each sensor, whose sigma is 1.
    sensors: String,
    /// For each reading, the codes as `u32` and the figures as `f64`.
    time_codes: PyBackedBytes,
    sensor_codes: PyBackedBytes,
    values: PyBackedBytes,
    sigmas: PyBackedBytes,
}

impl Columns {
    /// The snapshots, unless something needs the reader of whole tables: phasors, skewed or repeated times, or any
    /// fault, which that reader names with its row.
    fn snapshots(&self, dialect: &Dialect) -> Option<Vec<Snapshot>> {
        let mut snapshots = dialect.read_readings(&self.times).ok()?;
        let sensors = dialect.read_readings(&self.sensors).ok()?.pop()?.readings;
        let mut snapshot_of = vec![0; snapshots.iter().map(|one| one.readings.len()).sum()];
        for (index, snapshot) in snapshots.iter_mut().enumerate() {
            for reading in snapshot.readings.drain(..) {
                *snapshot_of.get_mut(reading.value as usize)? = index;
            }
        }
        let (count, cells) =
            (self.values.len() / size_of::<f64>(), snapshots.len() * sensors.len());
        let is_close = |pair: &[Snapshot]| {
            pair[0]
                .time_s
                .zip(pair[1].time_s)
                .is_some_and(|(first, next)| next - first < MOST_SKEW_S)
        };
        let may_be_skewed =
            (count as f64) < FULL_SHARE * cells as f64 && snapshots.windows(2).any(is_close);
        let has_phasors = sensors.iter().any(|one| one.sensor.quantity == Quantity::CurrentAlongA);
        if may_be_skewed || has_phasors || cells / u64::BITS as usize > count {
            return None;
        }

        let [times, codes] = [&self.time_codes, &self.sensor_codes]
            .map(|bytes| bytes.as_chunks().0.iter().map(|one| u32::from_ne_bytes(*one) as usize));
        let [values, sigmas] = [&self.values, &self.sigmas]
            .map(|bytes| bytes.as_chunks().0.iter().map(|one| f64::from_ne_bytes(*one)));
        let mut counts = vec![0; snapshots.len()];
        for time in times.clone() {
            counts[*snapshot_of.get(time)?] += 1;
        }
        snapshots.iter_mut().zip(counts).for_each(|(one, count)| one.readings.reserve_exact(count));
        let mut is_taken = vec![false; cells];
        // Rows are numbered like the lines of the same table as text.
        for (((time, code), (value, sigma)), row) in
            times.zip(codes).zip(values.zip(sigmas)).zip(2..)
        {
            let (snapshot, like) = (snapshot_of[time], sensors.get(code)?);
            let sigma = if value.is_nan() && sigma.is_nan() { f64::INFINITY } else { sigma };
            let is_repeated =
                std::mem::replace(&mut is_taken[snapshot * sensors.len() + code], true);
            if is_repeated || sigma.is_nan() || sigma < 0.0 || value.is_infinite() {
                return None;
            }
            // The sigma of 1 has come back in the library's unit.
            let reading = Reading::new(like.sensor.clone(), value * like.sigma, sigma * like.sigma);
            snapshots[snapshot].readings.push(reading.at_row(row));
        }
        Some(snapshots)
    }
}

/// A grid with its snapshots.
#[pyclass(frozen, module = "feederscope._native")]
pub struct Readings {
    pub input: Arc<Input>,
    pub dialect: Dialect,
}

#[pymethods]
impl Readings {
    #[staticmethod]
    fn from_files(
        py: Python<'_>,
        grid: &GridFile,
        files: Vec<(String, PyBackedBytes)>,
        format: Format,
    ) -> PyResult<Self> {
        let file = grid.file.clone();
        interruptible(py, move || {
            let options = format.options()?;
            let input = Input::read(&file, &files, &options)?.into();
            Ok(Self { input, dialect: options.dialect })
        })
    }

    #[staticmethod]
    fn from_columns(
        py: Python<'_>,
        grid: &GridFile,
        columns: Columns,
        format: Format,
    ) -> PyResult<Option<Self>> {
        let file = grid.file.clone();
        interruptible(py, move || {
            let (is_aligned, options) = (format.align_s.is_some(), format.options()?);
            let is_plain = !is_aligned && !options.describes_export();
            let Some(snapshots) = is_plain.then(|| columns.snapshots(&options.dialect)).flatten()
            else {
                return Ok(None);
            };
            let input = Input::with_snapshots(&file, snapshots, options.three_phase)?.into();
            Ok(Some(Self { input, dialect: options.dialect }))
        })
    }

    /// Each snapshot's label and time in seconds.
    fn times(&self) -> Vec<(&String, Option<f64>)> {
        self.input.snapshots().map(|snapshot| (&snapshot.label, snapshot.time_s)).collect()
    }

    fn notes(&self) -> Vec<String> {
        self.input.notes().to_vec()
    }
}
