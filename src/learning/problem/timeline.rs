//! For each snapshot, which unknowns it has and in which state the switches are.

use std::collections::BTreeMap;

use super::Problem;
use crate::{
    grid::BranchKind,
    learning::{
        circuit::Toggle,
        history::{History, Observation, locate},
        loads::Shape,
    },
};

/// The model is only nearly true of loads and meters, and what it misses does not average away. So no history tells
/// more of the constants, or of a fault, than so many hours of readings would if it were exact.
const MOST_HOURS: f64 = 336.0;

/// One snapshot, ready to be solved.
#[derive(Debug, Clone)]
pub(in crate::learning) struct Slice {
    pub time_s: f64,
    pub readings: Vec<Observation>,
    pub shape: Shape,
    /// For each customer's active and reactive power, whether it is read in this snapshot.
    pub is_read: Vec<bool>,
    /// Whether it follows its model, because it is unread here or next door. Any reading of it is then a row like
    /// any other, and tells the process where to start or end. Else its reading is the input itself.
    pub is_modelled: Vec<bool>,
    /// The processes that it needs, sorted.
    pub active: Vec<usize>,
    /// Its position among the timeline's switchings.
    pub switching: usize,
    /// The latest position that was read of each moving tap.
    pub tap_positions: Vec<Option<f64>>,
    /// Whether a phasor is read.
    pub is_synchronised: bool,
}

#[derive(Debug, Clone)]
pub(in crate::learning) struct Timeline {
    pub slices: Vec<Slice>,
    /// The distinct states of the switches.
    pub switchings: Vec<Vec<Toggle>>,
    /// The power to which its likelihood is raised, at most one.
    pub weight: f64,
}

impl Timeline {
    /// `toggled` says what is not as filed in each snapshot, as far as no position is read. `read_before` is what
    /// was read in the snapshot before the first.
    pub fn new<'a>(
        problem: &Problem,
        history: &History,
        toggled: impl Fn(usize) -> &'a [Toggle],
        read_before: Option<&[bool]>,
    ) -> Self {
        let grid = &problem.plan.grid;
        let read_in = |readings: &[Observation]| {
            let mut is_read = vec![false; problem.plan.source_input(0)];
            readings
                .iter()
                .filter_map(|reading| problem.meters[reading.channel].input)
                .for_each(|input| is_read[input] = true);
            is_read
        };
        let read: Vec<Vec<bool>> =
            history.moments.iter().map(|moment| read_in(&moment.readings)).collect();
        let (mut tap_positions, mut told) =
            (vec![None; problem.calibration.taps.len()], BTreeMap::new());
        let hours = history.moments.len() as f64 * (history.interval_s() / 3600.0).min(1.0);
        let weight = (MOST_HOURS / hours).min(1.0);
        let mut timeline = Self { slices: Vec::new(), switchings: Vec::new(), weight };
        for (t, (moment, shape)) in
            history.moments.iter().zip(problem.loads.profile.shapes(history)).enumerate()
        {
            for (site, position) in &moment.positions {
                match locate(grid, site) {
                    Some((_, Some(branch)))
                        if grid.branches()[branch].kind() == BranchKind::Transformer =>
                    {
                        for (tap, known) in problem.calibration.taps.iter().zip(&mut tap_positions)
                        {
                            if tap.branch == branch
                                && tap
                                    .unit
                                    .zip(site.phase())
                                    .is_none_or(|(unit, phase)| unit == phase.slot() % 3)
                            {
                                *known = Some(*position);
                            }
                        }
                    }
                    Some((_, Some(branch))) => {
                        _ = told.insert(
                            Toggle::Branch(branch),
                            (*position > 0.5) != grid.branches()[branch].is_closed(),
                        )
                    }
                    Some((bus, None)) => _ = told.insert(Toggle::Shunts(bus), *position <= 0.5),
                    None => {}
                }
            }
            let mut toggles: Vec<Toggle> =
                toggled(t).iter().copied().filter(|toggle| !told.contains_key(toggle)).collect();
            toggles.extend(
                told.iter().filter(|(_, is_toggled)| **is_toggled).map(|(toggle, _)| *toggle),
            );
            toggles.sort_unstable();
            let switching =
                timeline.switchings.iter().position(|known| *known == toggles).unwrap_or_else(
                    || {
                        timeline.switchings.push(toggles);
                        timeline.switchings.len() - 1
                    },
                );

            let before = t.checked_sub(1).map(|t| &read[t][..]).or(read_before);
            let near = [before, Some(&read[t]), read.get(t + 1).map(Vec::as_slice)];
            let is_modelled: Vec<bool> = (0..read[t].len())
                .map(|input| near.iter().flatten().any(|read| !read[input]))
                .collect();
            let is_synchronised = moment
                .readings
                .iter()
                .any(|reading| problem.channels[reading.channel].sensor.quantity.is_synchronised());
            let mut active = vec![problem.common_process];
            for (model, is_modelled) in problem.load_models.iter().zip(is_modelled.chunks(2)) {
                active.extend(
                    (0..2).filter(|&part| is_modelled[part]).map(|part| model.processes[part]),
                );
                active.extend(model.bus_process.filter(|_| is_modelled[0]));
            }
            for source in &problem.sources {
                active.extend(&source.magnitude_processes);
                active.extend(
                    &source.angle_processes[usize::from(source.is_first && !is_synchronised)..],
                );
            }
            let unread = problem
                .calibration
                .taps
                .iter()
                .zip(&tap_positions)
                .filter(|(_, position)| position.is_none());
            active.extend(unread.map(|(tap, _)| tap.process));
            active.sort_unstable();
            active.dedup();
            timeline.slices.push(Slice {
                time_s: moment.time_s,
                readings: moment.readings.clone(),
                shape,
                is_read: read[t].clone(),
                is_modelled,
                active,
                switching,
                tap_positions: tap_positions.clone(),
                is_synchronised,
            });
        }
        timeline
    }
}
