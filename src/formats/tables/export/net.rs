//! From a meter's registers to its readings: tariffs add up, and export counts against import.

use super::{
    MeterExport, Sign,
    header::Part,
    tracks::{Rows, Sample, Track},
};
use crate::{error::Result, formats::tables::cell::quote, grid::Phase, metering::Quantity};

/// One reading of one meter. Its value is NaN if it is absent.
#[derive(Clone, Copy)]
pub(super) struct Value {
    pub sample: Sample,
    pub sigma: f64,
}

/// A meter's readings of one quantity, in order of time.
pub(super) struct Channel {
    pub quantity: Quantity,
    pub phase: Option<Phase>,
    pub values: Vec<Value>,
    /// Whether import or export has a value at some time at which the other has no row.
    pub is_lopsided: bool,
}

/// A register, with its value at one snapshot if it has a row there.
type Term<'a> = (&'a Track<'a>, Option<Sample>);

/// Drops a meter's export registers if they are empty throughout while it has import, as a consumer's are in
/// many exports. Returns whether it did.
pub(super) fn drop_empty_exports(tracks: &mut Vec<Track<'_>>) -> bool {
    let reading = |track: &Track<'_>| (track.column.quantity, track.column.phase);
    let filled = |sign: Sign| -> Vec<_> {
        let has_value = |track: &&Track<'_>| {
            track.column.sign == Some(sign) && track.samples.iter().any(|one| !one.value.is_nan())
        };
        tracks.iter().filter(has_value).map(reading).collect()
    };
    let (imports, exports, count) =
        (filled(Sign::Consumption), filled(Sign::Generation), tracks.len());
    tracks.retain(|track| {
        track.column.sign != Some(Sign::Generation)
            || exports.contains(&reading(track))
            || !imports.contains(&reading(track))
    });
    tracks.len() < count
}

/// The channels that a meter has some value in.
pub(super) fn channels(
    tracks: &[Track<'_>],
    export: &MeterExport,
    rows: Rows<'_>,
) -> Result<Vec<Channel>> {
    let by_reading = tracks.chunk_by(|a, b| {
        (a.column.quantity, a.column.phase) == (b.column.quantity, b.column.phase)
    });
    let is_filled = |alike: &&[Track<'_>]| {
        alike.iter().flat_map(|track| &track.samples).any(|sample| !sample.value.is_nan())
    };
    by_reading.filter(is_filled).map(|alike| channel(alike, export, rows)).collect()
}

fn channel(tracks: &[Track<'_>], export: &MeterExport, rows: Rows<'_>) -> Result<Channel> {
    let (quantity, phase) = (tracks[0].column.quantity, tracks[0].column.phase);
    let mut channel = Channel {
        quantity,
        phase,
        values: Vec::with_capacity(tracks[0].samples.len()),
        is_lopsided: false,
    };
    let mut rests: Vec<_> = tracks.iter().map(|track| &track.samples[..]).collect();
    let mut terms: Vec<Term<'_>> = tracks.iter().map(|track| (track, None)).collect();
    let [imports, exports] = [Sign::Consumption, Sign::Generation].map(|sign| {
        tracks.partition_point(|track| track.column.sign.is_none_or(|own| (own as u8) < sign as u8))
    });
    while let Some(&first) =
        rests.iter().filter_map(|rest| rest.first()).min_by_key(|sample| sample.snapshot)
    {
        for (term, rest) in terms.iter_mut().zip(&mut rests) {
            term.1 = rest.first().copied().filter(|sample| sample.snapshot == first.snapshot);
            *rest = &rest[usize::from(term.1.is_some())..];
        }
        let (unsigned, directions) =
            (&terms[..imports], [&terms[imports..exports], &terms[exports..]]);
        let (mut net, mut gross, mut length_s) = (f64::NAN, f64::NAN, f64::NAN);
        if let Some((sample, track)) = total(unsigned) {
            let is_reversed = track.column.lacks_sign() && export.sign == Some(Sign::Generation);
            (net, gross, length_s) = (
                if is_reversed { -sample.value } else { sample.value },
                sample.value.abs(),
                sample.length_s,
            );
        } else if imports < terms.len() {
            (net, gross) = (0.0, 0.0);
            let is_pair = directions.iter().all(|terms| !terms.is_empty());
            for (terms, sign) in
                directions.into_iter().zip([1.0, -1.0]).filter(|direction| !direction.0.is_empty())
            {
                let Some((sample, track)) = total(terms) else {
                    channel.is_lopsided |= is_pair
                        && !first.value.is_nan()
                        && terms.iter().all(|term| term.1.is_none());
                    (net, gross) = (f64::NAN, f64::NAN);
                    continue;
                };
                if sample.value < 0.0 && is_pair {
                    let cause = "it is negative, which has no clear meaning where import and export stand apart";
                    return Err(
                        rows.error(&sample, format!("column {}: {cause}", quote(track.name)))
                    );
                }
                (net, gross, length_s) = (
                    net + sign * sample.value,
                    gross + sample.value.abs(),
                    length_s.max(sample.length_s),
                );
            }
        }
        if gross.is_infinite() {
            return Err(rows.error(&first, format!("the {quantity} is too large to be a number")));
        }
        let length_s = if length_s.is_nan() { first.length_s } else { length_s };
        channel.values.push(Value {
            sample: Sample { value: net, length_s, ..first },
            sigma: export.accuracy.sigma(quantity, gross),
        });
    }
    Ok(channel)
}

/// The value of one direction, and a register that gave it: that of the whole, or else the sum of the parts.
fn total<'a>(terms: &[Term<'a>]) -> Option<(Sample, &'a Track<'a>)> {
    let mut sum: Option<(Sample, &Track<'_>)> = None;
    for alike in terms.chunk_by(|a, b| a.0.column.part == b.0.column.part) {
        let present = alike.iter().find_map(|&(track, sample)| {
            Some((sample.filter(|sample| !sample.value.is_nan())?, track))
        });
        let column = alike[0].0.column;
        match (column.part, present, &mut sum) {
            (None, Some(whole), _) => return Some(whole),
            (_, Some(part), None) => sum = Some(part),
            (_, Some(part), Some(sum)) => sum.0.value += part.0.value,
            // A tariff that is not in force often has no value, while its register still has one.
            (Some(Part::Tariff(_)), None, _) if column.is_register != Some(true) => {}
            (None, None, _) => {}
            (Some(_), None, _) => return None,
        }
    }
    sum
}
