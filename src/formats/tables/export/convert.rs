//! From an export's volts and energies to per unit and power, meter by meter.

use std::{collections::BTreeMap, ops::RangeInclusive};

use super::{
    MeterExport, VoltageBasis,
    header::{Column, Form, Part},
    intervals::{during_steps, is_about, usual_interval},
    meters::Meter,
    tracks::{Rows, Sample, Track},
};
use crate::{
    error::Result,
    formats::tables::{
        cell::quote,
        clock::{Edge, median},
    },
    id::list,
    metering::Quantity,
};

/// A meter that never reads within this has a wrong unit, basis or bus. The range excludes √3 and 1/√3.
const PLAUSIBLE_PU: RangeInclusive<f64> = 0.7..=1.35;

/// With fewer steps, one lost row could double a meter's median step, so it takes the whole file's.
const LEAST_OWN_STEPS: usize = 4;

/// A register's change over more than this many intervals is not the power of the last one.
const LONGEST_REGISTER_STEP: f64 = 1.5;

/// Energy that rises this many times for each fall is taken for a register that is not declared as one. An
/// interval's energy falls about as often as it rises.
const RISES_PER_FALL: usize = 8;

pub(super) struct Converter<'a> {
    pub export: &'a MeterExport,
    pub rows: Rows<'a>,
    /// Whether the rows that marked their starts now mark their ends.
    pub is_at_ends: bool,
}

/// What the times between rows were taken to show.
#[derive(Default)]
struct Inferred {
    intervals_s: Vec<f64>,
    doubts: usize,
}

impl Converter<'_> {
    /// Converts the values in place.
    pub fn run(
        &self,
        meters: &[Meter],
        tracks: &mut [Vec<Track<'_>>],
        notes: &mut Vec<String>,
    ) -> Result<()> {
        self.find_registers(tracks, notes)?;
        let mut steps_s = vec![Vec::new(); self.rows.collected.files.len()];
        for (series, step) in self.rows.collected.series.iter().zip(&self.rows.timeline.steps_s) {
            steps_s[series.registers.file].extend((step.1 > 0).then_some(step.0));
        }
        let usual_steps_s: Vec<_> = steps_s.iter_mut().map(|steps| median(steps)).collect();
        let (mut inferred, mut doubtful) = (Inferred::default(), Vec::new());
        for (meter, tracks) in meters.iter().zip(tracks) {
            let doubts = inferred.doubts;
            for alike in tracks.chunk_by_mut(|a, b| a.column.quantity == b.column.quantity) {
                if alike[0].column.quantity == Quantity::VoltagePu {
                    alike.iter_mut().try_for_each(|track| self.convert_voltage(meter, track))?;
                } else if alike.iter().any(|track| track.column.form == Form::Energy) {
                    let intervals = self.intervals(alike, usual_steps_s[alike[0].registers.file]);
                    for track in alike.iter_mut().filter(|track| track.column.form == Form::Energy)
                    {
                        self.convert_energy(track, intervals.as_deref(), &mut inferred)?;
                    }
                }
            }
            doubtful.extend((inferred.doubts > doubts).then_some(&meter.id));
        }
        if !inferred.intervals_s.is_empty() {
            inferred.intervals_s.sort_by(f64::total_cmp);
            notes.push(format!(
                "energy is counted over the time between a meter's rows: {} s",
                list(inferred.intervals_s)
            ));
        }
        if !doubtful.is_empty() {
            notes.push(format!(
                "values left out as the times do not show whether rows are lost or the interval has changed: {}, of the meters {}",
                inferred.doubts,
                list(doubtful)
            ));
        }
        Ok(())
    }

    fn convert_voltage(&self, meter: &Meter, track: &mut Track<'_>) -> Result<()> {
        // Meters write 0 V for a value that they do not have.
        track
            .samples
            .iter_mut()
            .filter(|sample| sample.value == 0.0)
            .for_each(|sample| sample.value = f64::NAN);
        let Some(first) = track.samples.iter().find(|sample| !sample.value.is_nan()) else {
            return Ok(());
        };
        let fault = |cause: String| {
            self.rows.error(
                first,
                format!("column {} of meter {}: {cause}", quote(track.name), meter.id),
            )
        };
        let nominal = if track.column.form == Form::Volts {
            self.nominal_v(meter, track.column).map_err(fault)?
        } else {
            1.0
        };
        if !track.samples.iter().any(|sample| PLAUSIBLE_PU.contains(&(sample.value / nominal))) {
            return Err(fault(format!(
                "{} is {:.3} pu at {}; check the unit, the bus and the option `volts`, or give the meter a nominal_v",
                first.value,
                first.value / nominal,
                meter.site
            )));
        }
        track.samples.iter_mut().for_each(|sample| sample.value /= nominal);
        Ok(())
    }

    /// The volts that a meter reads at 1 pu.
    fn nominal_v(&self, meter: &Meter, column: Column) -> Result<f64, String> {
        if let Some(nominal_v) = meter.nominal_v {
            return Ok(nominal_v);
        }
        let grid = &self.export.grid;
        let bus = meter.site.bus().and_then(|bus| grid.bus_index(bus));
        let nominal = bus
            .map(|bus| 1e3 * grid.buses()[bus].nominal_kv)
            .filter(|volts| *volts > 0.0)
            .ok_or_else(|| {
                format!(
                    "the grid has no nominal voltage at {}; give the meter a nominal_v",
                    meter.site
                )
            })?;
        let to_neutral = nominal / 3.0_f64.sqrt();
        // The legs of a centre-tapped winding are opposed.
        let is_split =
            bus.and_then(|bus| grid.position(bus)).is_some_and(|bus| grid.is_split_phase(bus));
        let is_delta = column.phase.or(meter.site.phase()).map(|phase| phase.is_delta());
        match (column.basis.or(self.export.volts), is_delta) {
            (Some(VoltageBasis::LineToLine), _) | (None, Some(true)) => Ok(if is_split { 2.0 * to_neutral } else { nominal }),
            (Some(VoltageBasis::LineToNeutral), _) | (None, Some(false)) => Ok(to_neutral),
            (None, None) => Err("nothing says whether its volts are line-to-line or line-to-neutral; give the option `volts`".into()),
        }
    }

    /// Finds the energy that runs on from row to row although its name does not say so. That of tariffs is
    /// then read as a register, and any other is refused.
    fn find_registers(&self, meters: &mut [Vec<Track<'_>>], notes: &mut Vec<String>) -> Result<()> {
        let is_open = |track: &Track<'_>| {
            track.column.form == Form::Energy && track.column.is_register.is_none()
        };
        let is_tariff = |track: &Track<'_>| {
            is_open(track) && matches!(track.column.part, Some(Part::Tariff(_)))
        };
        // By file and name, where a file's tariffs go together: the rises, the falls, and whether tariffs overlap.
        let mut evidence = BTreeMap::<(usize, &str), (usize, usize, bool)>::new();
        for tracks in meters.iter() {
            for (index, track) in tracks.iter().enumerate().filter(|track| is_open(track.1)) {
                let name = if is_tariff(track) { "" } else { track.name };
                let (rises, falls, overlap) =
                    evidence.entry((track.registers.file, name)).or_default();
                for pair in track.samples.windows(2) {
                    *rises += usize::from(pair[1].value > pair[0].value);
                    *falls += usize::from(pair[1].value < pair[0].value);
                }
                // Of two tariffs one counts at a time, so only their registers are both above zero throughout.
                *overlap |= tracks.get(index + 1).is_some_and(|next| {
                    let reading = |track: &Track<'_>| {
                        (track.column.quantity, track.column.phase, track.column.sign)
                    };
                    let are_both = |(a, b): (&Sample, &Sample)| {
                        a.snapshot == b.snapshot && a.value > 0.0 && b.value > 0.0
                    };
                    is_tariff(track)
                        && is_tariff(next)
                        && reading(track) == reading(next)
                        && track.samples.iter().zip(&next.samples).all(are_both)
                });
            }
        }
        let is_rising = |&(rises, falls, overlap): &(usize, usize, bool)| {
            rises >= RISES_PER_FALL * (falls + 1) || (overlap && rises >= RISES_PER_FALL * falls)
        };
        let mut names = Vec::new();
        for track in meters.iter_mut().flatten().filter(|track| is_open(track)) {
            let name = if is_tariff(track) { "" } else { track.name };
            if !evidence.get(&(track.registers.file, name)).is_some_and(is_rising) {
                continue;
            }
            if !is_tariff(track) {
                let cause = "keeps rising, as a register does; with the option `column`, add the word \"register\" or \"interval\" to its name";
                return Err(self.rows.header_error(track, cause));
            }
            track.column.is_register = Some(true);
            names.push(track.name);
        }
        names.sort_unstable();
        names.dedup();
        if !names.is_empty() {
            notes.push(format!(
                "tariffs that keep rising, and are read as registers: {}",
                list(names.into_iter().map(quote))
            ));
        }
        Ok(())
    }

    /// The interval that the times show at each snapshot in which a meter has some energy, if they do.
    fn intervals(&self, tracks: &[Track<'_>], usual_step_s: f64) -> Option<Vec<(u32, f64)>> {
        let energies = tracks.iter().filter(|track| track.column.form == Form::Energy);
        let mut samples: Vec<_> = energies.flat_map(|track| &track.samples).collect();
        samples.sort_by_key(|sample| sample.snapshot);
        samples.dedup_by_key(|sample| sample.snapshot);
        let steps_s: Vec<_> = samples
            .windows(2)
            .map(|pair| self.rows.time_s(pair[1]) - self.rows.time_s(pair[0]))
            .collect();
        let is_own = steps_s.len() >= LEAST_OWN_STEPS || usual_step_s.is_nan();
        let usual_s =
            usual_interval(if is_own { median(&mut steps_s.clone()) } else { usual_step_s });
        let during = during_steps(&steps_s, usual_s);
        let interval = |(index, sample): (usize, &&Sample)| {
            let looks_ahead = self.rows.registers(sample).edge == Edge::Start && !self.is_at_ends;
            let step = if looks_ahead { index } else { index.saturating_sub(1) };
            (sample.snapshot, during.get(step).or(during.last()).copied().unwrap_or(usual_s))
        };
        (self.rows.timeline.is_dated && !usual_s.is_nan())
            .then(|| samples.iter().enumerate().map(interval).collect())
    }

    /// Turns energies into mean powers.
    fn convert_energy(
        &self,
        track: &mut Track<'_>,
        intervals: Option<&[(u32, f64)]>,
        inferred: &mut Inferred,
    ) -> Result<()> {
        let mut shown = intervals.map(|intervals| intervals.iter());
        let mut shown_s =
            |sample: &Sample| Some(shown.as_mut()?.find(|at| at.0 == sample.snapshot)?.1);
        let is_register = track.column.is_register == Some(true);
        let mut before = None;
        for index in 0..track.samples.len() {
            let sample = track.samples[index];
            let stated_s = Some(sample.length_s).filter(|length| !length.is_nan());
            let (energy, length_s) = if is_register {
                let cause = "is energy, and a register gives a power only between two times of day";
                let shown_s =
                    shown_s(&sample).ok_or_else(|| self.rows.header_error(track, cause))?;
                self.change(
                    track.column,
                    before.replace(sample),
                    sample,
                    stated_s.unwrap_or(shown_s),
                )
            } else if let Some(length_s) = stated_s.or(self.export.interval_s) {
                (sample.value, length_s)
            } else {
                let cause = "is energy, and the times do not show over how long it is counted; give the option `interval_s`";
                let length_s =
                    shown_s(&sample).ok_or_else(|| self.rows.header_error(track, cause))?;
                if length_s.is_nan() {
                    inferred.doubts += 1;
                } else if !inferred.intervals_s.iter().any(|&known| is_about(known, length_s)) {
                    inferred.intervals_s.push(length_s);
                }
                (sample.value, length_s)
            };
            track.samples[index] =
                Sample { value: energy * (3600.0 / length_s), length_s, ..sample };
        }
        Ok(())
    }

    /// What a register has counted since the row before, unless it cannot be told, and over how long.
    fn change(
        &self,
        column: Column,
        before: Option<Sample>,
        sample: Sample,
        interval_s: f64,
    ) -> (f64, f64) {
        let Some(before) = before else { return (f64::NAN, f64::NAN) };
        let (change, seconds) =
            (sample.value - before.value, self.rows.time_s(&sample) - self.rows.time_s(&before));
        // A register of one direction falls only when it is reset or rolls over.
        if seconds > LONGEST_REGISTER_STEP * interval_s || (column.sign.is_some() && change < 0.0) {
            return (f64::NAN, f64::NAN);
        }
        (change, seconds)
    }
}
