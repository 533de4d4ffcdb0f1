//! Meters whose clocks are whole intervals off.

use std::collections::BTreeMap;

use super::{
    candidate::{Candidate, Case, Column, Family, rarity, subject},
    hypothesis::Change,
};
use crate::{
    learning::{
        FindingKind,
        dense::Matrix,
        filter::{Frame, Smoothed, Step},
    },
    metering::Site,
};

/// A clock is tried at up to this many intervals off, and at these seconds, as of summer time or another zone.
const MOST_INTERVALS: i32 = 4;
const ZONES_S: [f64; 2] = [3600.0, 7200.0];
/// A shift is weighed in full if its readings, taken one by one, ask for this share of it.
const LEAST_SHARE: f64 = 0.2;

/// A quantity that stands still fits any shift about as well, and by chance some far better. So a shift must gain
/// this many of its own sigmas.
const MARGIN: f64 = 3.0;

pub(super) struct Clocks<'a> {
    case: Case<'a>,
    /// The sites without their phases, and that of each channel.
    sites: Vec<Site>,
    site_of: Vec<usize>,
    /// For each snapshot and channel, its reading or NaN.
    values: Vec<Vec<f32>>,
    shifts: Vec<i32>,
    /// For each site and shift, the log-likelihood's slope and curvature.
    evidence: Vec<Vec<[f64; 2]>>,
    /// For each site, its probe and that one's shift.
    probes: Vec<Option<(usize, i32)>>,
}

impl<'a> Clocks<'a> {
    pub fn new(case: Case<'a>) -> Self {
        let (channels, slices) = (&case.setting.problem.channels, &case.setting.timeline.slices);
        let (mut sites, mut known) = (Vec::new(), BTreeMap::new());
        let mut site_of = |site: Site| {
            *known.entry(site.clone()).or_insert_with(|| {
                sites.push(site);
                sites.len() - 1
            })
        };
        let site_of =
            channels.iter().map(|channel| site_of(channel.filed.site.clone().on(None))).collect();
        let mut values = vec![vec![f32::NAN; channels.len()]; slices.len()];
        for (slice, values) in slices.iter().zip(&mut values) {
            slice
                .readings
                .iter()
                .for_each(|reading| values[reading.channel] = reading.value as f32);
        }
        let zones = ZONES_S
            .iter()
            .map(|zone| (zone / case.history.interval_s()).round() as i32)
            .filter(|_| case.history.is_timed);
        let shifts = (1..=MOST_INTERVALS).chain(zones.filter(|shift| *shift > MOST_INTERVALS));
        // In a short history, a shift would lose too much of what it is judged by.
        let shifts: Vec<i32> = shifts
            .filter(|&shift| 8 * shift as usize <= slices.len())
            .flat_map(|shift| [shift, -shift])
            .collect();
        Self {
            case,
            evidence: vec![vec![[0.0; 2]; shifts.len()]; sites.len()],
            sites,
            site_of,
            values,
            shifts,
            probes: Vec::new(),
        }
    }

    /// By how much a channel's reading would rise if the one of a later snapshot stood in its place.
    fn rise(&self, t: usize, channel: usize, shift: i32) -> f64 {
        let later = t.checked_add_signed(shift as isize).and_then(|later| self.values.get(later));
        later
            .map(|later| f64::from(later[channel] - self.values[t][channel]))
            .filter(|rise| rise.is_finite())
            .unwrap_or(0.0)
    }
}

impl Family for Clocks<'_> {
    fn survey(&mut self, step: &Step, smoothed: &Smoothed) {
        let (frame, readings) =
            (&step.frame, &self.case.setting.timeline.slices[step.frame.t].readings);
        let rows =
            frame.rows.iter().enumerate().map(|(k, row)| {
                (row.channel, -smoothed.scores[(k, 0)], smoothed.information[(k, k)])
            });
        let direct = frame
            .inputs
            .direct
            .iter()
            .zip(&frame.direct_variances)
            .zip(step.direct_scores(smoothed));
        let direct = direct.map(|((own, variance), (score, information))| {
            (readings[own.1].channel, score / variance.sqrt(), information / variance)
        });
        for (channel, score, information) in rows.chain(direct) {
            for index in 0..self.shifts.len() {
                let rise = self.rise(frame.t, channel, self.shifts[index]);
                let sums = &mut self.evidence[self.site_of[channel]][index];
                *sums = [sums[0] + score * rise, sums[1] + information * rise * rise];
            }
        }
    }

    fn candidates(&mut self, first: usize) -> Vec<Candidate> {
        let (mut candidates, against) = (Vec::new(), rarity(self.sites.len() * self.shifts.len()));
        for (site, evidence) in self.sites.iter().zip(&self.evidence) {
            let asked = self
                .shifts
                .iter()
                .zip(evidence)
                .filter(|(_, [slope, curvature])| *slope > LEAST_SHARE * curvature);
            let best = asked.max_by(|(_, one), (_, other)| {
                (one[0].powi(2) / one[1]).total_cmp(&(other[0].powi(2) / other[1]))
            });
            self.probes.push(best.map(|(&shift, _)| (candidates.len(), shift)));
            let Some((shift, _)) = best else { continue };
            let before = self
                .case
                .hypothesis
                .corrections
                .clocks
                .get(&site.to_string())
                .copied()
                .unwrap_or(0);
            let (late, column) = (before + shift, Column::Probe(first + candidates.len()));
            let says = format!(
                "the clock of the meter at {site} is ahead by {:.0} s",
                f64::from(late) * self.case.history.interval_s()
            );
            let (subjects, cost) = (
                vec![subject(FindingKind::Clock, site)],
                against * (f64::from(late != 0) - f64::from(before != 0)),
            );
            candidates.push(Candidate {
                margin: MARGIN,
                ..Candidate::fixed(
                    FindingKind::Clock,
                    subjects,
                    says,
                    column,
                    cost,
                    Change::Clock(site.clone(), late),
                )
            });
        }
        candidates
    }

    fn fill(&self, frame: &Frame, changes: &mut Matrix, first: usize) {
        let readings = &self.case.setting.timeline.slices[frame.t].readings;
        let shifted = |channel: usize| {
            self.probes[self.site_of[channel]]
                .map(|(probe, shift)| (first + probe, self.rise(frame.t, channel, shift)))
        };
        let direct: Vec<_> = frame
            .inputs
            .direct
            .iter()
            .filter_map(|&(input, position)| Some((input, shifted(readings[position].channel)?)))
            .collect();
        for (k, row) in frame.rows.iter().enumerate() {
            shifted(row.channel).into_iter().for_each(|(probe, rise)| changes[(probe, k)] -= rise);
            direct.iter().for_each(|&(input, (probe, rise))| {
                changes[(probe, k)] += rise * frame.by_inputs[(input, k)]
            });
        }
    }
}
