//! From an export's volts and energies to per unit and power, meter by meter.

use std::ops::RangeInclusive;

use super::{
    MeterExport, Rows, VoltageBasis,
    channels::Channels,
    header::{Column, Form},
    meters::Meter,
};
use crate::{
    error::{Error, Result},
    formats::tables::{
        align::{Timeline, median},
        cell::quote,
        table::Table,
    },
    id::list,
    metering::Quantity,
};

/// A meter that never reads within this has a wrong unit, basis or bus. The range excludes √3 and 1/√3.
const PLAUSIBLE_PU: RangeInclusive<f64> = 0.7..=1.35;

/// The intervals that meters are set to, in minutes.
const USUAL_INTERVALS_MIN: [f64; 12] =
    [1.0, 2.0, 3.0, 5.0, 6.0, 10.0, 15.0, 20.0, 30.0, 60.0, 120.0, 1440.0];

/// A step within this share of a usual interval is that interval, stamped by an unsteady clock. It is less
/// than half the distance between any two of them.
const CLOCK_SLACK: f64 = 0.09;

/// With fewer steps, one lost row could double a meter's median step, so it takes the whole file's.
const LEAST_OWN_STEPS: usize = 4;

/// A register's change over more than this many intervals is not the power of the last one.
const LONGEST_REGISTER_STEP: f64 = 1.5;

/// Energy that rises this many times for each fall is taken for a register that is not declared as one. An
/// interval's energy falls about as often as it rises.
const RISES_PER_FALL: usize = 8;

pub(super) struct Converter<'a> {
    pub export: &'a MeterExport,
    pub table: &'a Table<'a>,
    pub channels: &'a Channels,
    pub timeline: &'a Timeline,
}

impl Converter<'_> {
    /// Converts the values in place, and returns the rows that count, by meter and time.
    pub fn run(&self, data: &mut Rows, notes: &mut Vec<String>) -> Result<Vec<usize>> {
        let order = self.distinct_rows(data, notes)?;
        let entries = &self.timeline.entries;
        let by_meter = || order.chunk_by(|&a, &b| entries[a].series == entries[b].series);
        let mut steps: Vec<_> =
            self.timeline.steps_s.iter().filter(|step| step.1 > 0).map(|step| step.0).collect();
        let usual_step_s = median(&mut steps);
        let mut inferred_s = Vec::new();
        for (index, (_, column)) in self.channels.columns.iter().enumerate() {
            if column.form == Form::Energy && column.is_register.is_none() {
                self.refuse_register(data, index, by_meter())?;
            }
            for rows in by_meter() {
                let series = entries[rows[0]].series as usize;
                if column.quantity == Quantity::VoltagePu {
                    self.convert_voltage(data, index, series, rows)?;
                } else if column.form == Form::Energy {
                    let (own_s, count) = self.timeline.steps_s[series];
                    let step_s =
                        usual_interval(if count >= LEAST_OWN_STEPS { own_s } else { usual_step_s });
                    if self.convert_energy(data, index, rows, step_s)? {
                        inferred_s.push(step_s);
                    }
                }
            }
        }
        inferred_s.sort_by(f64::total_cmp);
        inferred_s.dedup();
        if !inferred_s.is_empty() {
            notes.push(format!(
                "energy is counted over the time between a meter's rows: {} s",
                list(inferred_s)
            ));
        }
        Ok(order)
    }

    /// Exports that overlap repeat rows. A meter with two different rows for one time is an error.
    fn distinct_rows(&self, data: &Rows, notes: &mut Vec<String>) -> Result<Vec<usize>> {
        let slot = |row: usize| (self.timeline.entries[row].series, self.timeline.snapshot_of[row]);
        let width = self.channels.columns.len();
        let bits =
            |row: usize| data.values[row * width..][..width].iter().map(|value| value.to_bits());
        let mut order: Vec<usize> = (0..data.lines.len()).collect();
        order.sort_by_cached_key(|&row| slot(row));
        if let Some(pair) = order
            .windows(2)
            .find(|pair| slot(pair[0]) == slot(pair[1]) && bits(pair[0]).ne(bits(pair[1])))
        {
            let meter = &data.meters[slot(pair[0]).0 as usize].id;
            return Err(self.table.error(
                data.lines[pair[1]],
                format!(
                    "meter {meter} has other values for this time on line {}; if the \
                    clocks went back, give the option `time_zone`",
                    data.lines[pair[0]]
                ),
            ));
        }
        order.dedup_by_key(|row| slot(*row));
        if order.len() < data.lines.len() {
            notes.push(format!(
                "rows that repeat another, and count once: {}",
                data.lines.len() - order.len()
            ));
        }
        Ok(order)
    }

    fn name(&self, index: usize) -> String {
        quote(&self.table.names[self.channels.columns[index].0])
    }

    fn convert_voltage(
        &self,
        data: &mut Rows,
        index: usize,
        series: usize,
        rows: &[usize],
    ) -> Result<()> {
        let cells = || rows.iter().map(|row| (*row, row * self.channels.columns.len() + index));
        // Meters write 0 V for a value that they do not have.
        for (_, cell) in cells() {
            if data.values[cell] == 0.0 {
                data.values[cell] = f64::NAN;
            }
        }
        let Some((row, first)) = cells().find(|&(_, cell)| !data.values[cell].is_nan()) else {
            return Ok(());
        };
        let (meter, column) = (&data.meters[series], self.channels.columns[index].1);
        let fault = |cause: String| {
            self.table.error(
                data.lines[row],
                format!("column {} of meter {}: {cause}", self.name(index), meter.id),
            )
        };
        let nominal = if column.form == Form::Volts {
            self.nominal_v(meter, column).map_err(fault)?
        } else {
            1.0
        };
        if !cells().any(|(_, cell)| PLAUSIBLE_PU.contains(&(data.values[cell] / nominal))) {
            return Err(fault(format!(
                "{} is {:.3} pu at {}; check the unit, the bus and the option `volts`, or give \
                 the meter a nominal_v",
                data.values[first],
                data.values[first] / nominal,
                meter.site
            )));
        }
        for (_, cell) in cells() {
            data.values[cell] /= nominal;
        }
        Ok(())
    }

    /// The volts that a meter reads at 1 pu.
    fn nominal_v(&self, meter: &Meter, column: Column) -> Result<f64, String> {
        if let Some(nominal_v) = meter.nominal_v {
            return Ok(nominal_v);
        }
        let bus = meter.site.bus().and_then(|bus| self.export.grid.bus(bus));
        let line_to_line =
            bus.map(|bus| 1e3 * bus.nominal_kv).filter(|volts| *volts > 0.0).ok_or_else(|| {
                format!(
                    "the grid has no nominal voltage at {}; give the meter a nominal_v",
                    meter.site
                )
            })?;
        let is_delta = column.phase.or(meter.site.phase()).map(|phase| phase.is_delta());
        match (column.basis.or(self.export.volts), is_delta) {
            (Some(VoltageBasis::LineToLine), _) | (None, Some(true)) => Ok(line_to_line),
            (Some(VoltageBasis::LineToNeutral), _) | (None, Some(false)) => Ok(line_to_line / 3.0_f64.sqrt()),
            (None, None) => Err("nothing says whether its volts are line-to-line or line-to-neutral; give the option `volts`".into()),
        }
    }

    fn refuse_register<'r>(
        &self,
        data: &Rows,
        index: usize,
        by_meter: impl Iterator<Item = &'r [usize]>,
    ) -> Result<()> {
        let value = |row: usize| data.values[row * self.channels.columns.len() + index];
        let (mut rises, mut falls) = (0, 0);
        for pair in by_meter.flat_map(|rows| rows.windows(2)) {
            rises += usize::from(value(pair[1]) > value(pair[0]));
            falls += usize::from(value(pair[1]) < value(pair[0]));
        }
        if rises >= RISES_PER_FALL * (falls + 1) {
            return Err(self.table.header_error(format!(
                "the column {} keeps rising, as a register does; with the option \
                    `column`, add the word \"register\" or \"interval\" to its name",
                self.name(index)
            )));
        }
        Ok(())
    }

    /// Turns a meter's energies into mean powers, and says whether that took its `step_s`.
    fn convert_energy(
        &self,
        data: &mut Rows,
        index: usize,
        rows: &[usize],
        step_s: f64,
    ) -> Result<bool> {
        let column = self.channels.columns[index].1;
        let cell = |row: usize| row * self.channels.columns.len() + index;
        let time_s = |row: usize| self.timeline.entries[row].time_s;
        let no_times = |cause: &str| -> Error {
            self.table
                .header_error(format!("the column {} is energy, and {cause}", self.name(index)))
        };
        let has_times = self.timeline.is_dated && !step_s.is_nan();
        if column.is_register == Some(true) {
            if !has_times {
                return Err(no_times("a register gives a power only between two times of day"));
            }
            // A register of one direction falls only when it is reset or rolls over.
            let may_fall = column.sign.is_none();
            for pair in rows.windows(2).rev() {
                let (change, seconds) = (
                    data.values[cell(pair[1])] - data.values[cell(pair[0])],
                    time_s(pair[1]) - time_s(pair[0]),
                );
                let is_sound =
                    seconds <= LONGEST_REGISTER_STEP * step_s && (may_fall || change >= 0.0);
                data.values[cell(pair[1])] =
                    if is_sound { change * 3600.0 / seconds } else { f64::NAN };
            }
            data.values[cell(rows[0])] = f64::NAN;
            return Ok(false);
        }
        let mut is_inferred = false;
        for &row in rows {
            let stated = data.intervals_s.get(row).copied().filter(|seconds| !seconds.is_nan());
            let stated = stated.or(column.interval_s).or(self.export.interval_s);
            if stated.is_none() && !has_times {
                return Err(no_times(
                    "the times do not show over how long it is counted; give the option `interval_s`",
                ));
            }
            is_inferred |= stated.is_none();
            data.values[cell(row)] *= 3600.0 / stated.unwrap_or(step_s);
        }
        Ok(is_inferred)
    }
}

fn usual_interval(step_s: f64) -> f64 {
    let usual = USUAL_INTERVALS_MIN.iter().map(|minutes| minutes * 60.0);
    usual.into_iter().find(|usual| (step_s - usual).abs() <= CLOCK_SLACK * usual).unwrap_or(step_s)
}
