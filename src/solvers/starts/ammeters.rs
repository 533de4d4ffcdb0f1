//! Both directions of a current whose magnitude alone is read.
//!
//! Such a reading puts the current on a circle, which the other readings may cut in two places. Those are mirror
//! images along the direction in which the other readings leave the current open, so the second start is made there.

use std::{collections::BTreeMap, sync::Arc};

use num_complex::Complex64;

use super::{Entry, MOST_SEARCHED, Search, stages::LOOSE_SIGMA};
use crate::{
    jacobian::{
        equations::ignore,
        window::{Observation, Window},
    },
    metering::{Quantity, meter::Meter},
    solvers::{minimiser::Task, posterior::Posterior, priors::Priors, summary::SolverStart},
};

/// The most reversals that are tried on a problem of up to [`MOST_SEARCHED`] unknowns. A larger one gets fewer.
const MOST_REVERSALS: usize = 64;

/// During a reversal the other currents are held to this share of themselves, and the reversed ones to its square.
const HELD: f64 = 0.1;

fn is_ammeter(observation: &Observation) -> bool {
    observation.meter.quantity == Quantity::CurrentA
}

pub(super) fn are_in(window: &Window) -> bool {
    window.observations.iter().any(is_ammeter)
}

/// The window with its ammeters too vague to matter beside even a broad prior.
pub(super) fn without(window: &Window, priors: &Priors) -> Window {
    let mut blind = window.clone();
    for ammeter in blind.observations.iter_mut().filter(|one| is_ammeter(one)) {
        ammeter.sigma = ammeter.sigma.max(1e3 * priors.feeder_size);
    }
    blind
}

/// The meters of the two parts of an ammeter's current.
fn parts(ammeter: &Observation) -> [Meter; 2] {
    [Quantity::ActiveCurrentA, Quantity::ReactiveCurrentA]
        .map(|quantity| Meter { quantity, ..ammeter.meter })
}

/// The ammeters to reverse together, each with the direction along which its current is mirrored.
type Reversal = Vec<(usize, Complex64)>;

/// The directions in which the circle bends by more than the ammeter's sigma within the error bars that the other
/// readings leave its current, each with the variance along it, the most open first.
fn open_directions(blind: &Posterior, ammeter: &Observation) -> Vec<(Complex64, f64)> {
    let (snapshot, meters) = (ammeter.snapshot as usize, parts(ammeter));
    let sigma = ammeter.sigma.max(blind.floor);
    let (least, [active, reactive]) =
        (ammeter.value * sigma, meters.map(|part| blind.variance(snapshot, &part, false)));
    if active + reactive <= least || ammeter.value <= sigma {
        return Vec::new();
    }
    let both =
        blind.linear(false).factor.variance(&blind.gradient(snapshot..snapshot + 1, &meters));
    // The axes of the error ellipse.
    let (skew, twice_angle) =
        Complex64::new(active - reactive, both - active - reactive).to_polar();
    let major = Complex64::cis(0.5 * twice_angle);
    let axes = [
        (major, 0.5 * (active + reactive + skew)),
        (major * Complex64::I, 0.5 * (active + reactive - skew)),
    ];
    axes.into_iter().filter(|axis| axis.1 > least).collect()
}

impl Search<'_> {
    /// Reverses each ammeter whose direction is open, in the best minimum and then in each new one, the best first.
    pub(super) fn reverse_currents(&mut self) {
        let (best, merit) = &self.found[0];
        if !merit.has_converged {
            return;
        }
        let (blind, mut waiting) =
            (without(self.task.window, &self.priors), vec![(0.0, best.state.clone())]);
        let reversals = self.reversals(&blind);
        let mut budget =
            (MOST_REVERSALS * MOST_SEARCHED / waiting[0].1.len().max(1)).clamp(2, MOST_REVERSALS);
        while let Some((_, from)) = waiting.pop() {
            for reversal in reversals.iter().take(budget) {
                budget -= 1;
                let state = self.reversed(&blind, reversal, &from);
                if let Some(Entry::New(index)) =
                    self.descend_from(state, SolverStart::ReversedCurrent)
                {
                    let (new, merit) = &self.found[index];
                    if merit.has_converged {
                        waiting.push((merit.cost(), new.state.clone()));
                        waiting.sort_by(|a, b| b.0.total_cmp(&a.0));
                    }
                }
            }
        }
    }

    /// Those of each meter in all snapshots, the most open first, and then those of each reading alone.
    fn reversals(&self, blind: &Window) -> Vec<Reversal> {
        let (best, window) = (&self.found[0].0, self.task.window);
        let blind = Posterior::new(
            self.grid,
            blind.clone(),
            best.priors.clone(),
            self.task.floor,
            Arc::new(best.state.clone()),
        );
        let mut meters = BTreeMap::<_, (f64, Reversal)>::new();
        for (index, ammeter) in
            window.observations.iter().enumerate().filter(|(_, one)| is_ammeter(one))
        {
            for (axis, (direction, variance)) in
                open_directions(&blind, ammeter).into_iter().enumerate()
            {
                let Meter { index: site, terminal, phase, .. } = ammeter.meter;
                let (openness, reversal) = meters.entry((site, terminal, phase, axis)).or_default();
                *openness = openness.max(variance / (ammeter.value * ammeter.value));
                reversal.push((index, direction));
            }
        }
        let mut meters: Vec<_> = meters.into_values().collect();
        meters.sort_by(|a, b| b.0.total_cmp(&a.0));
        let several = meters.iter().filter(|meter| meter.1.len() > 1);
        let singles: Vec<_> = several.flat_map(|meter| meter.1.chunks(1).map(Vec::from)).collect();
        meters.into_iter().map(|meter| meter.1).chain(singles).collect()
    }

    /// The state nearest to `from` in which some currents are mirrored. The others stay, unless they are tied to those.
    fn reversed(
        &mut self,
        blind: &Window,
        reversal: &Reversal,
        from: &[Complex64],
    ) -> Option<Vec<Complex64>> {
        let (mut window, network) = (blind.clone(), self.task.network);
        for (index, ammeter) in
            self.task.window.observations.iter().enumerate().filter(|(_, one)| is_ammeter(one))
        {
            let (equations, meters) =
                (blind.equations(network, from, ammeter.snapshot as usize), parts(ammeter));
            let current = Complex64::new(
                equations.read(&meters[0], &mut ignore),
                equations.read(&meters[1], &mut ignore),
            );
            let (wanted, share) = match reversal.iter().find(|one| one.0 == index) {
                Some(&(_, direction)) => {
                    (current - direction * 2.0 * (direction.conj() * current).re, HELD * HELD)
                }
                None => (current, HELD),
            };
            let sigma = ammeter.sigma.max(share * ammeter.value.abs());
            let parts = meters.into_iter().zip([wanted.re, wanted.im]);
            window.observations.extend(
                parts.map(|(meter, value)| Observation::new(meter, ammeter.snapshot, value, sigma)),
            );
        }
        window.observations.sort_by_key(|observation| observation.snapshot);
        // Exact readings have to give way too.
        let (mut priors, mut state, floor) =
            (self.priors.clone(), from.to_vec(), self.task.floor.max(LOOSE_SIGMA));
        priors.centre_on(&blind.at(network, from));
        self.stage(Task { window: &window, floor, ..self.task }, priors, &mut state)
            .then_some(state)
    }
}
