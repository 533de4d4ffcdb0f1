//! What a user must know of a whole run, gathered window by window.

use std::{collections::BTreeSet, fmt::Display};

use feederscope::{Estimate, Id, Place, Sensor, Snapshot, Status};

use crate::common::some_of;

#[derive(Default)]
pub struct Summary {
    pub windows: usize,
    pub used_readings: usize,
    pub assumed_constant: BTreeSet<Place>,
    /// The lowest and the highest voltage, each with its snapshot.
    pub extremes: Option<[(f64, String); 2]>,
    pub not_converged: Vec<String>,
    absent: usize,
    de_energised_readings: usize,
    de_energised: BTreeSet<Id>,
    open_loads: BTreeSet<Place>,
    open_voltages: BTreeSet<Place>,
    critical: BTreeSet<Sensor>,
    misfits: Vec<String>,
    /// Rejected readings, faulty meters and load steps, which are listed in full.
    findings: Vec<String>,
}

/// A window's name in messages.
pub fn name(window: &[Snapshot]) -> String {
    match window {
        [first, .., last] => format!("{} to {}", first.label, last.label),
        _ => window.iter().map(|only| only.label.as_str()).collect(),
    }
}

impl Summary {
    pub fn add(&mut self, window: &[Snapshot], estimate: &Estimate) {
        self.windows += 1;
        self.used_readings += estimate.used_readings();
        self.absent += estimate.absent_readings();
        self.de_energised_readings += estimate.de_energised_readings();
        self.de_energised.extend(estimate.grid().de_energised().cloned());
        self.open_loads.extend(estimate.undetermined().loads.iter().cloned());
        self.open_voltages.extend(estimate.undetermined().voltages.iter().cloned());
        let critical = estimate.residuals().into_iter().filter(|residual| residual.is_critical());
        self.critical.extend(critical.map(|residual| residual.sensor));
        if estimate.status() != Status::Converged {
            self.not_converged.push(name(window));
        } else if !estimate.chi_square().passes() {
            self.misfits.push(name(window));
        }
        for (snapshot, state) in window.iter().zip(estimate.states()) {
            let range =
                <[f64; 2]>::from(state.voltage_range_pu()).map(|pu| (pu, snapshot.label.clone()));
            let [lowest, highest] = self.extremes.get_or_insert_with(|| range.clone());
            let [low, high] = range;
            if low.0 < lowest.0 {
                *lowest = low;
            }
            if high.0 > highest.0 {
                *highest = high;
            }
        }
        let at = |snapshot: usize| &window[snapshot].label;
        self.findings.extend(
            estimate
                .meter_faults()
                .iter()
                .map(|fault| format!("faulty meter, {}: {fault}", name(window))),
        );
        self.findings.extend(
            estimate
                .rejected()
                .iter()
                .map(|one| format!("rejected at {}: {one}", at(one.snapshot))),
        );
        self.findings.extend(
            estimate
                .load_steps()
                .iter()
                .map(|step| format!("load step at {}: {step}", at(step.snapshot))),
        );
    }

    /// A line for each thing that is amiss.
    pub fn warnings(&self) -> Vec<String> {
        self.lines(true)
    }

    /// The same beside a table, where the critical readings, which most layouts have, are only counted.
    pub fn short_warnings(&self) -> Vec<String> {
        self.lines(false)
    }

    fn lines(&self, names_critical: bool) -> Vec<String> {
        fn listed(title: &str, items: impl IntoIterator<Item: Display>) -> Option<String> {
            Some(some_of(items.into_iter()))
                .filter(|items| !items.is_empty())
                .map(|items| format!("{title}: {items}"))
        }
        let counted = |title: &str, count: usize| (count > 0).then(|| format!("{title}: {count}"));
        let lines = [
            listed("not converged, so that no error bar holds", &self.not_converged),
            listed(
                "the chi-square test fails, so a reading, a sigma or a drift is wrong",
                &self.misfits,
            ),
            listed("assumed constant, as no drift was given", &self.assumed_constant),
            listed("undetermined loads", &self.open_loads),
            listed("undetermined voltages", &self.open_voltages),
            listed("de-energised buses", &self.de_energised),
            counted("absent readings", self.absent),
            counted("readings on de-energised parts, not used", self.de_energised_readings),
            if names_critical {
                listed("critical readings, whose errors are not checkable", &self.critical)
            } else {
                counted("critical readings, not checkable", self.critical.len())
            },
        ];
        lines.into_iter().flatten().chain(self.findings.iter().cloned()).collect()
    }
}
