//! Consumption that no meter accounts for, and generation at a consumer that no meter sees.

use super::{
    candidate::{Candidate, Case, Column, Family, rarity, subject},
    hypothesis::Change,
};
use crate::learning::{
    FindingKind,
    circuit::Feed,
    dense::{Matrix, pair},
    filter::Frame,
    history::quantile,
    loads::SUN,
};

/// Less than this share of a usual customer's mean is not told from the meters' errors and the grid's losses.
const LEAST_SHARE: f64 = 0.2;
/// The reactive power that goes with unaccounted consumption.
const KVAR_PER_KW: f64 = 0.3;
/// The share of the snapshots in which a customer must export, and by what share of its size, to be a generator.
pub(super) const EXPORTING: (f64, f64) = (0.05, 0.25);

/// What a probe draws at a port.
#[derive(Clone, Copy)]
enum Draw {
    /// As the consumers do, and past its meter.
    Usual,
    /// What another port has been drawing past its meter.
    InsteadOf(usize),
    /// As the sun shines.
    Sun,
}

pub(super) struct Customers<'a> {
    case: Case<'a>,
    probes: Vec<(usize, Draw)>,
}

impl<'a> Customers<'a> {
    pub fn new(case: Case<'a>) -> Self {
        Self { case, probes: Vec::new() }
    }

    fn probe(&mut self, first: usize, port: usize, draw: Draw) -> Column {
        self.probes.push((port, draw));
        Column::Probe(first + self.probes.len() - 1)
    }

    fn unaccounted(&mut self, first: usize, hosts: &[usize]) -> Vec<Candidate> {
        let (problem, known) =
            (self.case.setting.problem, &self.case.hypothesis.corrections.unaccounted);
        let (kind, base_kva, mut candidates) =
            (FindingKind::Unaccounted, problem.plan.grid.network().base_kva, Vec::new());
        let usual = problem.loads.population.expected_kw(0.0) / base_kva;
        for &host in
            hosts.iter().filter(|&&host| !known.contains_key(&problem.customers[host].name))
        {
            let name = problem.customers[host].name.clone();
            let (own, says) =
                (subject(kind, &name), format!("unaccounted consumption at bus {name}"));
            for port in problem.plan.first_unaccounted..problem.customers.len() {
                let old = problem.customers[port].place.to_string();
                let change = Change::Unaccounted {
                    beside: name.clone(),
                    size_kw: known[&old],
                    instead_of: Some(old.clone()),
                };
                let column = self.probe(first, host, Draw::InsteadOf(port));
                candidates.push(Candidate::fixed(
                    kind,
                    vec![own.clone(), subject(kind, &old)],
                    format!("it is at bus {name}"),
                    column,
                    0.0,
                    change,
                ));
            }
            candidates.push(Candidate {
                kind,
                subjects: vec![own],
                says,
                column: self.probe(first, host, Draw::Usual),
                spread: Some(2.0 * usual.max(problem.load_models[host].size)),
                trifling: f64::MIN..LEAST_SHARE * usual,
                cost: rarity(hosts.len()),
                change: Box::new(move |amount| Change::Unaccounted {
                    beside: name.clone(),
                    size_kw: amount * base_kva,
                    instead_of: None,
                }),
            });
        }
        candidates
    }

    /// Where a meter shows the sun, a customer is tried for following it. Else only its exports give it away.
    fn generation(&mut self, first: usize, consumers: &[usize]) -> Vec<Candidate> {
        let (problem, tracks) = (self.case.setting.problem, self.case.setting.tracks);
        let (kind, base_kva, cost) = (
            FindingKind::Generation,
            problem.plan.grid.network().base_kva,
            rarity(consumers.len()),
        );
        let mut candidates = Vec::new();
        for &port in consumers {
            let (name, size) =
                (problem.customers[port].name.clone(), problem.load_models[port].size);
            let (subjects, says) =
                (vec![subject(kind, &name)], format!("generation at bus {name}"));
            let export = -quantile(
                &mut tracks.iter().map(|track| track.inputs[2 * port]).collect::<Vec<_>>(),
                EXPORTING.0,
            );
            if export > EXPORTING.1 * size {
                let like =
                    problem.load_models[port].shape[0].free().map(|level| (level, export / size));
                let (column, change) = (
                    Column::Variance { gain: cost + export / size, like },
                    Change::Generation(name.clone(), export * base_kva),
                );
                candidates.push(Candidate::fixed(
                    kind,
                    subjects.clone(),
                    says.clone(),
                    column,
                    cost,
                    change,
                ));
            }
            if !problem.loads.profile.exporters.is_empty() {
                candidates.push(Candidate {
                    kind,
                    subjects,
                    says,
                    column: self.probe(first, port, Draw::Sun),
                    spread: Some(3.0 * size),
                    trifling: -size..f64::MAX,
                    cost,
                    change: Box::new(move |amount| {
                        Change::Generation(name.clone(), -amount * base_kva)
                    }),
                });
            }
        }
        candidates
    }
}

impl Family for Customers<'_> {
    fn candidates(&mut self, first: usize) -> Vec<Candidate> {
        let (problem, slices) = (self.case.setting.problem, &self.case.setting.timeline.slices);
        let is_metered = |port: &usize| {
            problem.customers[*port].channels[0].is_some()
                && 2 * slices.iter().filter(|slice| slice.is_read[2 * port]).count() > slices.len()
        };
        let (hosts, mut consumers): (Vec<usize>, Vec<usize>) =
            (0..problem.plan.first_unaccounted).partition(is_metered);
        consumers.retain(|&port| {
            !problem.load_models[port].generates && problem.customers[port].channels[0].is_none()
        });
        let mut candidates = self.unaccounted(first, &hosts);
        candidates.extend(self.generation(first, &consumers));
        candidates
    }

    fn fill(&self, frame: &Frame, changes: &mut Matrix, first: usize) {
        let (setting, inputs) = (&self.case.setting, &frame.point.inputs);
        let terms = setting.timeline.slices[frame.t].shape.basis(None).terms;
        for (k, row) in frame.rows.iter().enumerate() {
            let (by_inputs, gauge) =
                (frame.by_inputs.col_as_slice(k), &setting.circuit(frame.t).gauges[row.channel]);
            let past_meter = |port: usize| {
                let feeds = gauge
                    .iter()
                    .flat_map(|gauge| &gauge.feeds)
                    .filter(|(_, feed)| *feed == Feed::Port(port));
                feeds.fold(pair(by_inputs, port), |slope, &(local, _)| slope - row.gradient[local])
            };
            for (&(port, draw), change) in
                self.probes.iter().zip(&mut changes.col_as_slice_mut(k)[first..])
            {
                *change = match draw {
                    Draw::Usual => {
                        terms[0] * (past_meter(port).re + KVAR_PER_KW * past_meter(port).im)
                    }
                    Draw::InsteadOf(old) => {
                        ((past_meter(port) - pair(by_inputs, old)).conj() * pair(inputs, old)).re
                    }
                    Draw::Sun => terms[SUN] * by_inputs[2 * port],
                };
            }
        }
    }
}
