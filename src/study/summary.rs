//! What a user must know of a whole run, gathered window by window.

use std::{collections::BTreeSet, fmt, time::Duration};

use super::{run::Mode, second::SecondSolutions, suspects::Suspects};
use crate::{
    estimator::{Estimate, Status},
    grid::Place,
    id::{Id, list},
    learning::Learned,
    metering::{Metering, Sensor, Snapshot},
};

/// The most rejected readings, faulty meters and load steps that are listed. Further ones are counted.
const EVENTS_LISTED: usize = 10_000;

/// What a whole run showed. It prints as the range of the voltages, the [warnings](Self::warnings), and what
/// learning found wrong in the records.
#[derive(Debug, Clone)]
pub struct Summary {
    pub(super) mode: Mode,
    pub(super) has_model: bool,
    pub(super) learned: Option<Learned>,
    pub(super) notes: Vec<String>,
    pub(super) snapshots: usize,
    pub(super) solve_time: Duration,
    pub(super) second: Option<SecondSolutions>,
    pub(super) failures: Tally,
    pub(super) seen: Seen,
    pub(super) suspects: Suspects,
}

/// What the windows that have an estimate showed.
#[derive(Debug, Clone, Default)]
pub(super) struct Seen {
    pub windows: usize,
    pub used_readings: usize,
    pub unmetered: BTreeSet<Place>,
    pub assumed_constant: BTreeSet<Place>,
    /// The lowest and the highest voltage, each with its snapshot.
    pub extremes: Option<[(f64, String); 2]>,
    pub not_converged: Tally,
    pub misfits: Tally,
    /// The windows that have a second solution.
    pub ambiguous: Tally,
    pub open_loads: BTreeSet<Place>,
    pub open_voltages: BTreeSet<Place>,
    pub critical: BTreeSet<Sensor>,
    pub last: Option<Estimate>,
    absent: usize,
    de_energised_readings: usize,
    de_energised: BTreeSet<Id>,
    /// Rejected readings, faulty meters and load steps.
    pub events: Vec<String>,
    pub event_count: usize,
}

/// A count that remembers its first few items, so that a long run does not fill the memory.
#[derive(Debug, Clone, Default)]
pub(super) struct Tally {
    pub first: Vec<String>,
    pub count: usize,
}

impl Tally {
    /// As many as a list in a message shows.
    const KEPT: usize = 12;

    pub fn push(&mut self, item: String) {
        self.count += 1;
        if self.first.len() < Self::KEPT {
            self.first.push(item);
        }
    }

    pub fn list(&self) -> String {
        list((0..self.count).map(|index| self.first.get(index).map_or("", String::as_str)))
    }
}

/// A window's name in messages.
pub(super) fn name(window: &[Snapshot]) -> String {
    match window {
        [first, .., last] => format!("{} to {}", first.label, last.label),
        _ => window.iter().map(|only| only.label.as_str()).collect(),
    }
}

impl Summary {
    pub(super) fn new(mode: Mode, has_model: bool, notes: Vec<String>) -> Self {
        Self {
            mode,
            has_model,
            learned: None,
            notes,
            snapshots: 0,
            solve_time: Duration::ZERO,
            second: None,
            failures: Tally::default(),
            seen: Seen::default(),
            suspects: Suspects::default(),
        }
    }

    /// Starts a series, in which loads that nobody described may be `held_constant`.
    pub(super) fn begin(&mut self, metering: &Metering, held_constant: bool) {
        self.seen.unmetered.extend(metering.unmetered());
        self.seen.assumed_constant.extend(metering.assumed_constant().filter(|_| held_constant));
        self.suspects.begin(metering);
    }

    pub(super) fn add(&mut self, window: &[Snapshot], estimate: &Estimate) {
        let seen = &mut self.seen;
        seen.windows += 1;
        seen.used_readings += estimate.used_readings();
        seen.absent += estimate.absent_readings();
        seen.de_energised_readings += estimate.de_energised_readings();
        seen.de_energised.extend(estimate.grid().de_energised().cloned());
        seen.open_loads.extend(estimate.undetermined().loads.iter().cloned());
        seen.open_voltages.extend(estimate.undetermined().voltages.iter().cloned());
        let residuals = estimate.residuals();
        let critical = residuals.iter().filter(|residual| residual.is_critical());
        seen.critical.extend(critical.map(|residual| residual.sensor.clone()));
        if estimate.status() == Status::Converged {
            let test = estimate.chi_square();
            if !test.passes() {
                seen.misfits.push(name(window));
            }
            if !estimate.alternatives().is_empty() {
                seen.ambiguous.push(name(window));
            }
            self.suspects.add(window, estimate, test, &residuals);
        } else {
            seen.not_converged.push(name(window));
        }
        for (snapshot, state) in window.iter().zip(estimate.states()) {
            let range =
                <[f64; 2]>::from(state.voltage_range_pu()).map(|pu| (pu, snapshot.label.clone()));
            let [lowest, highest] = seen.extremes.get_or_insert_with(|| range.clone());
            let [low, high] = range;
            if low.0 < lowest.0 {
                *lowest = low;
            }
            if high.0 > highest.0 {
                *highest = high;
            }
        }
        let at = |snapshot: usize| &window[snapshot].label;
        let (faults, rejected, steps) =
            (estimate.meter_faults(), estimate.rejected(), estimate.load_steps());
        let events = &mut seen.events;
        events.extend(faults.iter().map(|one| format!("faulty meter, {}: {one}", name(window))));
        events
            .extend(rejected.iter().map(|one| format!("rejected at {}: {one}", at(one.snapshot))));
        events.extend(steps.iter().map(|one| format!("load step at {}: {one}", at(one.snapshot))));
        events.truncate(EVENTS_LISTED);
        seen.event_count += faults.len() + rejected.len() + steps.len();
        seen.last = Some(estimate.clone());
    }

    /// How the snapshots were coupled.
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// The model, the findings and the corrected grid, if the snapshots were a [history](Mode::History).
    pub fn learned(&self) -> Option<&Learned> {
        self.learned.as_ref()
    }

    /// Whether the estimate rests on a learned model, so that its error bars include the calibration's.
    pub(super) fn is_calibrated(&self) -> bool {
        self.has_model || self.learned.is_some()
    }

    /// How the snapshots were coupled, in words.
    pub(super) fn manner(&self) -> String {
        match (self.mode, self.has_model) {
            (mode, false) => mode.to_string(),
            (Mode::History, true) => "learned on top of an earlier model".into(),
            (mode, true) => format!("{mode} with a learned model"),
        }
    }

    /// How many windows have an estimate.
    pub fn windows(&self) -> usize {
        self.seen.windows
    }

    /// The estimate of the last window that has one.
    pub fn last(&self) -> Option<&Estimate> {
        self.seen.last.as_ref()
    }

    /// The loads whose power no meter reads.
    pub fn unmetered(&self) -> impl Iterator<Item = &Place> {
        self.seen.unmetered.iter()
    }

    /// The time spent on preparation and solving, without reading, error bars and the caller's own.
    pub fn solve_time(&self) -> Duration {
        self.solve_time
    }

    /// What the search for [second solutions](super::Study::second_solutions) found, if there was one.
    pub fn second_solutions(&self) -> Option<String> {
        self.second.as_ref().map(ToString::to_string)
    }

    /// What is missing, if some window has no estimate or one that did not converge.
    pub fn shortfall(&self) -> Option<String> {
        let all = self.failures.count + self.seen.windows;
        Some(match (self.failures.count, self.seen.not_converged.count) {
            (0, 0) => return None,
            (1, _) if all == 1 => "there is no estimate".into(),
            (_, 1) if all == 1 => "the estimate did not converge".into(),
            (failed, 0) => format!("no estimate for {failed} of {all} windows"),
            (0, short) => format!("{short} of {all} windows did not converge"),
            (failed, short) => {
                format!("no estimate for {failed} of {all} windows, and {short} did not converge")
            }
        })
    }

    /// A line for each thing that is amiss, the [advice](Self::advice) last. Critical readings, which most
    /// layouts have, are named if `names_critical`, and else counted.
    pub fn warnings(&self, names_critical: bool) -> Vec<String> {
        [self.overview(names_critical), self.seen.events.clone(), self.advice()].concat()
    }

    /// The warnings that sum up all windows.
    pub(super) fn overview(&self, names_critical: bool) -> Vec<String> {
        let listed =
            |title: &str, items: String| (!items.is_empty()).then(|| format!("{title}: {items}"));
        let counted = |title: &str, count: usize| (count > 0).then(|| format!("{title}: {count}"));
        let seen = &self.seen;
        let lines = [
            listed("not converged, so that no error bar holds", seen.not_converged.list()),
            listed(
                match self.is_calibrated() {
                    true => {
                        "the chi-square test fails, so some readings do not fit the learned model"
                    }
                    false => "the chi-square test fails, so a reading, a sigma or a drift is wrong",
                },
                seen.misfits.list(),
            ),
            listed(
                "a second solution fits the readings as well, and the error bars span both",
                seen.ambiguous.list(),
            ),
            listed("assumed constant, as no drift was given", list(&seen.assumed_constant)),
            listed("undetermined loads", list(&seen.open_loads)),
            listed("undetermined voltages", list(&seen.open_voltages)),
            listed("de-energised buses", list(&seen.de_energised)),
            self.known_totals(),
            counted(
                "rejections, faults and steps beyond those listed",
                seen.event_count - seen.events.len(),
            ),
            counted("absent readings", seen.absent),
            counted("readings on de-energised parts, not used", seen.de_energised_readings),
            if names_critical {
                listed("critical readings, whose errors are not checkable", list(&seen.critical))
            } else {
                counted("critical readings, not checkable", seen.critical.len())
            },
        ];
        lines.into_iter().flatten().collect()
    }

    /// The latest loads of the buses whose phases are undetermined while their sum is not, as behind a delta winding.
    fn known_totals(&self) -> Option<String> {
        let estimate = self.last()?;
        let open = estimate.undetermined().loads.iter().filter(|place| place.phase.is_some());
        let buses: BTreeSet<&Id> = open.map(|place| &place.bus).collect();
        let totals = list(buses.into_iter().filter_map(|bus| {
            let total = estimate.latest().load(bus).ok()?.p_kw;
            total.is_determined().then(|| format!("{bus} ({total:.1} kW)"))
        }));
        let title = "loads known in total though not by phase, with the latest value";
        (!totals.is_empty()).then(|| format!("{title}: {totals}"))
    }

    /// What no single window's report says: the likely causes of what was amiss, and what to do about them.
    pub fn advice(&self) -> Vec<String> {
        let mut lines = self.suspects.lines(self.is_calibrated());
        if !self.is_calibrated() && !self.seen.open_loads.is_empty() {
            lines.push(
                "some loads are undetermined: with a history of readings, the option `learn` estimates them"
                    .into(),
            );
        }
        lines
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self { snapshots, seen, .. }, manner) = (self, self.manner());
        write!(f, "all {snapshots} snapshots, {manner}: {} readings used", seen.used_readings)?;
        if let Some([(low, low_at), (high, high_at)]) = &seen.extremes {
            write!(f, "\nvoltages: {low:.4} pu at {low_at} to {high:.4} pu at {high_at}")?;
        }
        self.warnings(true).iter().try_for_each(|line| write!(f, "\n{line}"))?;
        match self.learned().map(Learned::findings) {
            None => Ok(()),
            Some([]) => write!(f, "\nnothing is found wrong in the records"),
            Some(findings) => {
                write!(f, "\nfound wrong in the records, the largest effect first:")?;
                findings.iter().try_for_each(|finding| write!(f, "\n  {finding}"))
            }
        }
    }
}
