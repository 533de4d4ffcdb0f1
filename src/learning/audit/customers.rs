//! Consumption that no meter accounts for, and generation at a consumer that no meter sees.

use super::{
    candidate::{Candidate, Case, Column, Family, rarity, subject},
    form::along,
    hypothesis::Change,
    wander::Wander,
};
use crate::learning::{
    FindingKind,
    circuit::Feed,
    dense::{Matrix, pair},
    filter::{Frame, Setting, Smoothed, Step},
    history::quantile,
    loads::SUN,
};

/// Less than this share of a usual customer's mean is not told from the meters' errors and the grid's losses.
const LEAST_SHARE: f64 = 0.2;
/// The variation of a load as a share of its mean, by which a size is guessed.
const USUAL_VARIATION: f64 = 0.25;
/// The reactive power that goes with unaccounted consumption.
const KVAR_PER_KW: f64 = 0.3;
/// The share of the snapshots in which a customer must export, and by what share of its size, to be a generator.
pub(super) const EXPORTING: (f64, f64) = (0.05, 0.25);

/// What a probe draws at a port.
#[derive(Clone, Copy)]
enum Draw {
    /// As the consumers do, and past its meter.
    Usual,
    /// As the sun shines.
    Sun,
}

pub(super) struct Customers<'a> {
    case: Case<'a>,
    /// The metered customers, each with the test for a variation that passes its meter.
    hosts: Vec<(usize, Wander)>,
    /// The unmetered consumers, each with the most that it may have drawn in each snapshot.
    consumers: Vec<(usize, Vec<f64>)>,
    probes: Vec<(usize, Draw)>,
}

impl<'a> Customers<'a> {
    pub fn new(case: Case<'a>) -> Self {
        let (problem, slices) = (case.setting.problem, &case.setting.timeline.slices);
        let is_metered = |port: usize| {
            2 * slices.iter().filter(|slice| slice.is_read[2 * port]).count() > slices.len()
        };
        let is_known = |port: usize| {
            case.hypothesis.corrections.unaccounted.contains_key(&problem.customers[port].name)
        };
        let is_consumer = |port: &usize| {
            !problem.load_models[*port].generates && problem.customers[*port].channels[0].is_none()
        };
        let ports = || 0..problem.plan.first_unaccounted;
        let hosts = ports()
            .filter(|&port| is_metered(port) && !is_known(port))
            .map(|port| (port, Wander::default()));
        Self {
            case,
            hosts: hosts.collect(),
            consumers: ports().filter(is_consumer).map(|port| (port, Vec::new())).collect(),
            probes: Vec::new(),
        }
    }

    /// A row's change by a unit of consumption at a port that the meter there does not see.
    fn past_meter(setting: &Setting, frame: &Frame, k: usize, port: usize) -> f64 {
        let row = &frame.rows[k];
        let feeds =
            setting.circuit(frame.t).gauges[row.channel].iter().flat_map(|gauge| &gauge.feeds);
        let own = feeds.filter(|(_, feed)| *feed == Feed::Port(port));
        let slope = own.fold(pair(frame.by_inputs.col_as_slice(k), port), |slope, &(local, _)| {
            slope - row.gradient[local]
        });
        slope.re + KVAR_PER_KW * slope.im
    }

    fn probe(&mut self, first: usize, port: usize, draw: Draw) -> Column {
        self.probes.push((port, draw));
        Column::Probe(first + self.probes.len() - 1)
    }

    /// It shows by its mean, or where unmetered loads could account for that, by its variation.
    fn unaccounted(&mut self, first: usize) -> Vec<Candidate> {
        let (problem, hosts, mut candidates) =
            (self.case.setting.problem, std::mem::take(&mut self.hosts), Vec::new());
        let (kind, base_kva, cost) =
            (FindingKind::Unaccounted, problem.plan.grid.network().base_kva, rarity(hosts.len()));
        let usual = problem.loads.population.expected_kw(0.0) / base_kva;
        for (host, wander) in hosts {
            let name = problem.customers[host].name.clone();
            let (subjects, says) =
                (vec![subject(kind, &name)], format!("unaccounted consumption at bus {name}"));
            if let Some((gain, sigma)) = wander
                .shown(USUAL_VARIATION * LEAST_SHARE * usual, self.case.setting.timeline.weight)
            {
                let size = (sigma / USUAL_VARIATION).max(usual);
                let column = Column::Variance {
                    gain,
                    like: Some((problem.constants.len() + first + self.probes.len(), size)),
                };
                candidates.push(Candidate::fixed(
                    kind,
                    subjects.clone(),
                    says.clone(),
                    column,
                    cost,
                    Change::Unaccounted(name.clone(), size * base_kva),
                ));
            }
            candidates.push(Candidate {
                kind,
                subjects,
                says,
                column: self.probe(first, host, Draw::Usual),
                spread: Some(2.0 * usual.max(problem.load_models[host].size)),
                trifling: f64::MIN..LEAST_SHARE * usual,
                margin: 0.0,
                cost,
                change: Box::new(move |amount| {
                    Change::Unaccounted(name.clone(), amount * base_kva)
                }),
            });
        }
        candidates
    }

    /// Where a meter shows the sun, a customer is tried for following it. Else only its exports give it away.
    fn generation(&mut self, first: usize) -> Vec<Candidate> {
        let consumers = std::mem::take(&mut self.consumers);
        let problem = self.case.setting.problem;
        let (kind, base_kva, cost) = (
            FindingKind::Generation,
            problem.plan.grid.network().base_kva,
            rarity(consumers.len()),
        );
        let mut candidates = Vec::new();
        for (port, mut most) in consumers {
            let (name, size) =
                (problem.customers[port].name.clone(), problem.load_models[port].size);
            let (subjects, says) =
                (vec![subject(kind, &name)], format!("generation at bus {name}"));
            let export = -quantile(&mut most, EXPORTING.0);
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
                    margin: 0.0,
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
    fn survey(&mut self, step: &Step, smoothed: &Smoothed) {
        let (frame, estimate) = (&step.frame, step.inputs(smoothed));
        for (port, most) in &mut self.consumers {
            let own: Vec<_> =
                frame.inputs.loadings.iter().filter(|loading| loading.0 == 2 * *port).collect();
            let pairs = own.iter().flat_map(|one| {
                own.iter().map(move |other| one.2 * other.2 * smoothed.covariance[(one.1, other.1)])
            });
            most.push(estimate[2 * *port] + 2.0 * pairs.sum::<f64>().max(0.0).sqrt());
        }
        for (host, wander) in &mut self.hosts {
            let change = (0..frame.rows.len())
                .map(|k| Self::past_meter(&self.case.setting, frame, k, *host));
            wander.add(along(smoothed, &change.collect::<Vec<_>>()));
        }
    }

    fn candidates(&mut self, first: usize) -> Vec<Candidate> {
        [self.unaccounted(first), self.generation(first)].into_iter().flatten().collect()
    }

    fn fill(&self, frame: &Frame, changes: &mut Matrix, first: usize) {
        let terms = self.case.setting.timeline.slices[frame.t].shape.basis(None).terms;
        for k in 0..frame.rows.len() {
            for (&(port, draw), change) in
                self.probes.iter().zip(&mut changes.col_as_slice_mut(k)[first..])
            {
                *change = match draw {
                    Draw::Usual => terms[0] * Self::past_meter(&self.case.setting, frame, k, port),
                    Draw::Sun => terms[SUN] * frame.by_inputs[(2 * port, k)],
                };
            }
        }
    }
}
