//! Each register of each meter in order of time, from however many files.

use super::{
    collect::{Collected, File, Register, Registers},
    header::Column,
    meters::Meter,
};
use crate::{
    error::{Error, Result},
    formats::tables::{cell::quote, clock::Timeline},
};

/// One value.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub row: u32,
    pub snapshot: u32,
    pub value: f64,
    /// The interval that it is counted or averaged over, or NaN.
    pub length_s: f64,
}

/// One register of a meter, with at most one value in each snapshot.
pub(super) struct Track<'a> {
    pub column: Column,
    pub name: &'a str,
    /// Those that it first came with.
    pub registers: &'a Registers,
    pub samples: Vec<Sample>,
}

/// Where and when each row is.
#[derive(Clone, Copy)]
pub(super) struct Rows<'a> {
    pub collected: &'a Collected,
    pub timeline: &'a Timeline,
}

impl<'a> Rows<'a> {
    pub fn time_s(self, sample: &Sample) -> f64 {
        self.timeline.entries[sample.row as usize].time_s
    }

    pub fn line(self, sample: &Sample) -> u32 {
        self.collected.lines[sample.row as usize]
    }

    pub fn registers(self, sample: &Sample) -> &'a Registers {
        &self.collected.series[self.timeline.entries[sample.row as usize].series as usize].registers
    }

    fn file(self, sample: &Sample) -> &'a File {
        &self.collected.files[self.registers(sample).file]
    }

    pub fn error(self, sample: &Sample, cause: impl ToString) -> Error {
        self.file(sample).error(Some(self.line(sample)), cause)
    }

    pub fn header_error(self, track: &Track<'_>, cause: &str) -> Error {
        self.collected.files[track.registers.file]
            .error(None, format!("the column {} {cause}", quote(track.name)))
    }

    /// Each meter's tracks, in the order of their [kinds](Column::kind).
    pub fn tracks(self, meters: &[Meter], notes: &mut Vec<String>) -> Result<Vec<Vec<Track<'a>>>> {
        let mut all: Vec<Vec<Track<'_>>> = meters.iter().map(|_| Vec::new()).collect();
        for series in &self.collected.series {
            let (tracks, registers) = (&mut all[series.meter], &*series.registers);
            for (offset, Register { name, column }) in registers.list.iter().enumerate() {
                let index = tracks
                    .binary_search_by_key(&column.kind(), |track| track.column.kind())
                    .unwrap_or_else(|index| {
                        tracks.insert(
                            index,
                            Track { column: *column, name, registers, samples: Vec::new() },
                        );
                        index
                    });
                let values = series.values[offset..].iter().step_by(registers.list.len());
                tracks[index].samples.extend(series.rows.iter().zip(values).map(
                    |(&row, &value)| {
                        let stated = Some(self.collected.lengths_s[row as usize])
                            .filter(|length| !length.is_nan());
                        let length_s = stated.or(column.interval_s).unwrap_or(f64::NAN);
                        Sample {
                            row,
                            snapshot: self.timeline.snapshot_of[row as usize],
                            value,
                            length_s,
                        }
                    },
                ));
            }
        }
        let (mut repeats, mut revisions) = (Vec::new(), 0);
        for (meter, track) in meters
            .iter()
            .zip(&mut all)
            .flat_map(|(meter, tracks)| tracks.iter_mut().map(move |track| (meter, track)))
        {
            if !track.samples.is_sorted_by(|a, b| a.snapshot < b.snapshot) {
                self.merge_repeats(meter, &mut track.samples, &mut repeats, &mut revisions)?;
            }
        }
        repeats.sort_unstable();
        repeats.dedup();
        notes.extend(
            (!repeats.is_empty())
                .then(|| format!("rows that repeat another, and count once: {}", repeats.len())),
        );
        notes.extend(
            (revisions > 0).then(|| format!("values that a later record replaces: {revisions}")),
        );
        Ok(all)
    }

    /// Exports that overlap repeat rows. Two different values for one time are an error.
    fn merge_repeats(
        self,
        meter: &Meter,
        samples: &mut Vec<Sample>,
        repeats: &mut Vec<u32>,
        revisions: &mut usize,
    ) -> Result<()> {
        samples.sort_by_key(|sample| (sample.snapshot, sample.row));
        let mut conflict = None;
        samples.dedup_by(|later, kept| {
            if later.snapshot != kept.snapshot {
                return false;
            }
            // Files may give one value in different units, which differ by their rounding.
            let is_same = (later.value - kept.value).abs() <= 4.0 * f64::EPSILON * kept.value.abs();
            if is_same || later.value.is_nan() {
                repeats.push(later.row);
            } else if kept.value.is_nan() || self.registers(later).is_revised {
                *revisions += usize::from(!kept.value.is_nan());
                *kept = *later;
            } else {
                conflict = conflict.or(Some((*kept, *later)));
            }
            true
        });
        let Some((first, second)) = conflict else { return Ok(()) };
        let (file, line) = (self.file(&first), self.line(&first));
        let cause = if !std::ptr::eq(file, self.file(&second)) {
            format!("line {line} of {}", file.format)
        } else if line == self.line(&second) {
            format!("line {line}, in another column")
        } else {
            format!(
                "line {line}; if the clocks went back, give the option `time_zone`, and if a column tells \
                the rows apart, name it \"register\" with the option `column`"
            )
        };
        Err(self.error(
            &second,
            format!("meter {} has other values for this time on {cause}", meter.id),
        ))
    }
}
