//! The exact gradient against finite differences of the marginal likelihood.

use super::*;
use crate::{
    learning::{corrections::Corrections, history::History, problem::Records},
    metering::{Metering, Sensor, Site, Tolerances},
    simulate,
};

/// The trial at some constants, linearised at its own estimate.
fn settled(ascent: &mut Ascent, mut state: State) -> (Trial, Vec<f64>) {
    let mut gradient = Vec::new();
    for _ in 0..12 {
        let mut trial = ascent.filter(state, false).unwrap();
        let (sums, mut tracks) = ascent.smooth(&mut trial).unwrap();
        gradient =
            sums.total(&trial.state.setting(ascent.problem, ascent.timeline, &trial.circuits));
        tracks.iter_mut().for_each(|track| track.swell.clear());
        state = State { tracks, ..trial.state };
    }
    (ascent.filter(state, false).unwrap(), gradient)
}

#[test]
fn the_gradient_is_that_of_the_marginal_likelihood() {
    let grid = crate::feeders::ieee34();
    let balanced = Metering::builder(&grid)
        .metered([806, 824, 832, 888, 846, 838])
        .unmetered([820, 890, 844])
        .sensors(Sensor::power(Site::flow(800, 802)));
    let grid =
        simulate::RandomFeeder::new(6).three_phase(true).loops(1).delta_share(0.4).build().unwrap();
    let meshed = Metering::builder(&grid).metered([0, 1, 2, 4, 5]).unmetered([3]);
    for (metering, kinds) in [(balanced, 10), (meshed, 8)] {
        let metering = metering.build().unwrap();
        let [reduced, sparse] =
            [true, false].map(|form| checked_likelihood(&metering, form, kinds));
        assert!(
            (reduced - sparse).abs() < 1e-5,
            "{reduced} on the reduced circuit, {sparse} on the sparse one"
        );
    }
}

/// The log-likelihood at the priors, once its gradient by so many kinds of constant has been compared with differences.
fn checked_likelihood(metering: &Metering, is_reduced: bool, kinds: usize) -> f64 {
    let run = simulate::History::new(metering).snapshots(6).run().unwrap();
    let history = History::new(metering, &run.snapshots, &[]).unwrap();
    let records = Records::new(metering, Tolerances::default());
    let mut problem = Problem::new(&records, &Corrections::default(), &history, None).unwrap();
    problem.plan.is_reduced = is_reduced;
    let timeline = Timeline::new(&problem, &history, |_| &[], None);
    let (prior, constants) = (problem.constants.prior().unwrap(), &problem.constants);
    let noise = Noise { channels: vec![0.0; problem.channels.len()], classes: Default::default() };
    let state = State { values: prior.mean.clone(), noise, tracks: vec![Track::default(); 6] };
    let mut ascent = Ascent {
        most_strained: 6,
        problem: &problem,
        timeline: &timeline,
        prior,
        watch: &mut |_| Ok(()),
        passes: 0,
    };
    let (centre, gradient) = settled(&mut ascent, state);

    // Of each kind, the constant that matters most.
    let size = |k: usize| (gradient[k] * constants.priors[k].sigma).abs();
    let mut order: Vec<usize> = (0..constants.len()).filter(|&k| size(k) > 1e-3).collect();
    order.sort_by(|&one, &other| {
        constants.keys[one]
            .what
            .cmp(&constants.keys[other].what)
            .then(size(other).total_cmp(&size(one)))
    });
    order.dedup_by_key(|k| &constants.keys[*k].what);
    assert!(order.len() >= kinds);
    for k in order {
        let step = 1e-3 * constants.priors[k].sigma;
        let [above, below] = [step, -step].map(|step| {
            let mut state = centre.state.clone();
            state.values[k] += step;
            settled(&mut ascent, state).0.information.log_likelihood
        });
        let slope = (above - below) / (2.0 * step);
        let missed = (slope - gradient[k]).abs() * constants.priors[k].sigma;
        assert!(
            missed < 1e-3 + 2e-3 * size(k),
            "{}: {} by differences, {}",
            constants.keys[k],
            slope,
            gradient[k]
        );
    }
    centre.information.log_likelihood
}
