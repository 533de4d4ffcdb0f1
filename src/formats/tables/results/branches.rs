//! The flows, currents and losses of one moment.

use super::{Figure, NO_FIGURE};
use crate::{
    grid::{End, Grid, Phase},
    metering::{
        Quantity::{self, ActivePowerKw, CurrentA, ReactivePowerKvar},
        meter::{Meter, Terminal},
    },
};

/// Each figure's name and its sigma's name.
pub(super) const COLUMNS: [(&str, &str); 9] = [
    ("p_from_kw", "p_from_sigma"),
    ("q_from_kvar", "q_from_sigma"),
    ("p_to_kw", "p_to_sigma"),
    ("q_to_kvar", "q_to_sigma"),
    ("i_from_a", "i_from_sigma"),
    ("i_to_a", "i_to_sigma"),
    LOSSES[0],
    LOSSES[1],
    ("loading_percent", "loading_sigma"),
];
pub(super) const LOSSES: [(&str, &str); 2] =
    [("loss_kw", "loss_kw_sigma"), ("loss_kvar", "loss_kvar_sigma")];

/// Where the currents of the two ends start in [`COLUMNS`], and where the losses and the loading are.
const CURRENTS: usize = 4;
const LOSS: usize = 6;
const LOADING: usize = 8;

const POWERS: [Quantity; 2] = [ActivePowerKw, ReactivePowerKvar];

#[derive(Debug, Clone)]
pub(super) struct Flows {
    pub grid: Grid,
    pub rows: Vec<BranchRow>,
    /// Of all branches together.
    pub losses: [Figure; 2],
}

#[derive(Debug, Clone)]
pub(super) struct BranchRow {
    /// Its index in the grid's branches.
    pub branch: usize,
    pub phase: Option<Phase>,
    /// In the order of [`COLUMNS`].
    pub figures: [Figure; 9],
}

/// One end of an energised branch.
#[derive(Clone, Copy)]
struct Terminus {
    link: usize,
    terminal: Terminal,
    /// One bit for each phase that it carries.
    phases: u8,
}

impl Terminus {
    fn find(grid: &Grid, branch: usize, end: End) -> Option<Self> {
        let (link, is_far) = grid.link_end(branch, end)?;
        let topology = &grid.network().topology;
        let (terminal, ends) =
            if is_far { (Terminal::Far, &topology.far) } else { (Terminal::Near, &topology.near) };
        let conductors =
            if grid.is_three_phase() { grid.branches()[branch].conductors() } else { 1 };
        Some(Self { link, terminal, phases: topology.live[ends[link] as usize] & conductors })
    }

    fn meter(self, quantity: Quantity, phase: Option<Phase>) -> Option<Meter> {
        let is_there = phase.is_none_or(|phase| self.phases & phase.conductors() != 0);
        is_there.then(|| Meter::new(quantity, self.terminal, self.link, phase))
    }
}

impl Flows {
    /// `sum` gives the sum of some meters of one quantity, with its sigma.
    pub fn new(grid: &Grid, sum: impl Fn(&[Meter]) -> Figure) -> Self {
        let (mut rows, mut all_ends) = (Vec::new(), Vec::new());
        let losses = |ends: &[Terminus]| {
            POWERS.map(|power| {
                sum(&ends.iter().filter_map(|end| end.meter(power, None)).collect::<Vec<_>>())
            })
        };
        for (branch, described) in grid.branches().iter().enumerate() {
            let ends = [End::From, End::To].map(|end| Terminus::find(grid, branch, end));
            let nominal_kv = grid.branch_buses(branch).map(|bus| grid.buses()[bus].nominal_kv);
            let row = |phase: Option<Phase>| {
                let mut figures = [NO_FIGURE; 9];
                for (index, end) in ends.iter().enumerate() {
                    let read =
                        |quantity| sum(end.and_then(|end| end.meter(quantity, phase)).as_slice());
                    figures[2 * index..][..2].copy_from_slice(&POWERS.map(read));
                    if nominal_kv[index].is_finite() && (phase.is_some() || !grid.is_three_phase())
                    {
                        figures[CURRENTS + index] = read(CurrentA);
                    }
                }
                BranchRow { branch, phase, figures }
            };
            let first = rows.len();
            if grid.is_three_phase() {
                let carried = ends.iter().flatten().map(|end| end.phases).reduce(|a, b| a | b);
                let carried = carried.unwrap_or(described.conductors());
                let phases =
                    Phase::WYE.into_iter().filter(|phase| carried & phase.conductors() != 0);
                rows.extend(phases.map(|phase| row(Some(phase))));
            }
            rows.push(row(None));

            let loading = described.rated_kva().and_then(|rated_kva| {
                let percents = (0..2).flat_map(|index| {
                    let phases = ends[index]
                        .filter(|_| grid.is_three_phase())
                        .map_or(3, |end| end.phases.count_ones());
                    let rated_a =
                        rated_kva * 3.0_f64.sqrt() / (f64::from(phases) * nominal_kv[index]);
                    let currents =
                        rows[first..].iter().map(move |row| row.figures[CURRENTS + index]);
                    currents.map(move |(value, sigma)| {
                        (100.0 * value / rated_a, 100.0 * sigma / rated_a)
                    })
                });
                percents.filter(|percent| percent.0.is_finite()).max_by(|a, b| a.0.total_cmp(&b.0))
            });
            let own_ends = all_ends.len();
            all_ends.extend(ends.into_iter().flatten());
            if let Some(BranchRow { figures, .. }) = rows.last_mut() {
                figures[LOSS..LOADING].copy_from_slice(&losses(&all_ends[own_ends..]));
                figures[LOADING] = loading.unwrap_or(NO_FIGURE);
            }
        }
        Self { grid: grid.clone(), rows, losses: losses(&all_ends) }
    }
}
