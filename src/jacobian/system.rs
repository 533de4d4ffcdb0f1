//! The equations of a whole window, linearised at a state, as sparse rows.

use num_complex::Complex;
use num_traits::{One, Zero};

use super::{
    equations::Equations,
    scalar::Scalar,
    variables::{Layout, Variable},
    window::Window,
};
use crate::grid::network::{Coefficients, Network};

/// Up to this many snapshots a window's mean is one row over all of them. Beyond, such a row would tie every
/// snapshot to every other, so the mean is carried along by running sums.
const MOST_SNAPSHOTS_IN_A_ROW: usize = 16;

/// Where a row comes from. `part` is 0 for the real or active part and 1 for the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    /// Ohm's or Kirchhoff's law, a balanced source, the reference angle, or a running sum. These are exact.
    Law,
    /// The observation with this index.
    Reading(u32),
    /// The change of `slow[load]` into a snapshot.
    Drift { load: u32, snapshot: u32, part: u8 },
    /// The ratio of mean reactive to mean active power of `slow[load]`.
    Ratio { load: u32 },
    /// The forecast of the mean of `slow[load]`.
    Forecast { load: u32, part: u8 },
    /// Added by a solver.
    Prior,
}

/// Sparse rows `gradient·step = target − value`, over the columns that [`Layout`] describes and then
/// the running sums.
#[derive(Debug, Clone)]
pub(crate) struct System<S = f64> {
    pub columns: usize,
    /// Row `k` has the entries `starts[k]..starts[k + 1]`. A column may come more than once, to be added up.
    pub starts: Vec<usize>,
    pub entries: Vec<(u32, S)>,
    /// What each row's function is at the state. Its target is zero, but for a reading and a forecast.
    pub values: Vec<S>,
    pub origins: Vec<Origin>,
}

impl<S> Default for System<S> {
    fn default() -> Self {
        Self {
            columns: 0,
            starts: vec![0],
            entries: Vec::new(),
            values: Vec::new(),
            origins: Vec::new(),
        }
    }
}

impl<S: Scalar> System<S> {
    pub fn rows(&self) -> usize {
        self.origins.len()
    }

    #[inline]
    pub fn row(&self, row: usize) -> &[(u32, S)] {
        &self.entries[self.starts[row]..self.starts[row + 1]]
    }

    pub fn clear(&mut self, columns: usize) {
        self.columns = columns;
        self.starts.truncate(1);
        self.entries.clear();
        self.values.clear();
        self.origins.clear();
    }

    /// The same rows, with those of other origins left empty.
    pub fn only(&self, wanted: impl Fn(Origin) -> bool) -> Self {
        let mut rows = Self { columns: self.columns, ..Self::default() };
        for (row, &origin) in self.origins.iter().enumerate() {
            if wanted(origin) {
                rows.entries.extend(self.row(row));
            }
            rows.end_row(origin, self.values[row]);
        }
        rows
    }

    /// Ends the row whose entries have just been pushed.
    #[inline]
    pub fn end_row(&mut self, origin: Origin, value: S) {
        self.starts.push(self.entries.len());
        self.values.push(value);
        self.origins.push(origin);
    }

    /// A sink that enters the terms of one snapshot's equation into the open row.
    #[inline]
    pub fn sink(
        &mut self,
        layout: Layout,
        snapshot: usize,
    ) -> impl FnMut(Variable, Complex<S>) + '_ {
        move |variable, gradient| {
            let column = 2 * layout.index(snapshot, variable) as u32;
            self.entries.extend([(column, gradient.re), (column + 1, gradient.im)]);
        }
    }

    /// Replaces the rows by those of a window: all of them but the priors.
    ///
    /// The angle of an island without a phasor reading is held where `state` has it.
    pub fn assemble(
        &mut self,
        network: &Network,
        coefficients: &Coefficients<S>,
        window: &Window,
        state: &[Complex<S>],
    ) {
        let topology = &network.topology;
        let layout = Layout::of(topology);
        self.clear(2 * layout.stride * window.snapshots);
        let equations = |snapshot| Equations {
            topology,
            coefficients,
            injecting: &window.injecting,
            state: layout.view(state, snapshot),
        };
        let synchronised = window.synchronised(network);
        for snapshot in 0..window.snapshots {
            self.add_laws(&equations(snapshot), snapshot);
            self.add_sources(
                &equations(snapshot),
                snapshot,
                &synchronised[snapshot * topology.islands.len()..],
            );
        }
        for (index, observation) in window.observations.iter().enumerate() {
            let snapshot = observation.snapshot as usize;
            let value =
                equations(snapshot).read(&observation.meter, &mut self.sink(layout, snapshot));
            self.end_row(Origin::Reading(index as u32), value);
        }
        for load in 0..window.slow.len() {
            self.add_slow_load(window, load, layout, state);
        }
    }

    /// Adds Ohm's law of each conductor and Kirchhoff's law of each node.
    pub fn add_laws(&mut self, equations: &Equations<S>, snapshot: usize) {
        let (topology, layout) = (equations.topology, Layout::of(equations.topology));
        for link in 0..topology.links() {
            for phase in 0..topology.width {
                if link >= topology.buses() || !topology.is_root(link) {
                    self.add_complex(|system, direction| {
                        equations.ohm(link, phase, direction, &mut system.sink(layout, snapshot))
                    });
                }
                if link < topology.buses() {
                    self.add_complex(|system, direction| {
                        equations.kirchhoff(
                            link,
                            phase,
                            direction,
                            &mut system.sink(layout, snapshot),
                        )
                    });
                }
            }
        }
    }

    /// Adds the real and the imaginary part of a complex law.
    #[inline]
    pub fn add_complex(&mut self, mut law: impl FnMut(&mut Self, Complex<S>) -> Complex<S>) {
        let value = law(self, Complex::one());
        self.end_row(Origin::Law, value.re);
        law(self, Complex::i());
        self.end_row(Origin::Law, value.im);
    }

    fn add_sources(&mut self, equations: &Equations<S>, snapshot: usize, synchronised: &[bool]) {
        let (topology, voltage) = (equations.topology, equations.state.voltage);
        let layout = Layout::of(topology);
        for (island, _) in topology.islands.iter().zip(synchronised).filter(|(_, fixed)| !**fixed) {
            let node = island.start * topology.width;
            self.sink(layout, snapshot)(Variable::Voltage(node), Complex::<S>::i() * voltage[node]);
            self.end_row(Origin::Law, S::zero());
        }
        for &(bus, _) in topology.sources.iter().filter(|(_, free_phases)| !free_phases) {
            let first = bus as usize * topology.width;
            for (phase, turn) in S::balanced().into_iter().enumerate().take(topology.width).skip(1)
            {
                self.add_complex(|system, direction| {
                    let mut sink = system.sink(layout, snapshot);
                    sink(Variable::Voltage(first + phase), direction);
                    sink(Variable::Voltage(first), -(turn.conj() * direction));
                    voltage[first + phase] - turn * voltage[first]
                });
            }
        }
    }

    /// Adds the drifts, the power factor and the forecasts of `slow[load]`.
    pub fn add_slow_load(
        &mut self,
        window: &Window,
        load: usize,
        layout: Layout,
        state: &[Complex<S>],
    ) {
        let (slow, snapshots) = (&window.slow[load], window.snapshots);
        let index = |snapshot| layout.index(snapshot, Variable::Power(slow.port as usize));
        let column = |snapshot, part: usize| (2 * index(snapshot) + part) as u32;
        let pick = |z: Complex<S>, part: usize| if part == 0 { z.re } else { z.im };
        for snapshot in 1..snapshots {
            for part in (0..2).filter(|&part| window.drift(load, snapshot, part).is_finite()) {
                self.entries.extend([
                    (column(snapshot, part), S::one()),
                    (column(snapshot - 1, part), -S::one()),
                ]);
                let origin = Origin::Drift {
                    load: load as u32,
                    snapshot: snapshot as u32,
                    part: part as u8,
                };
                self.end_row(
                    origin,
                    pick(state[index(snapshot)] - state[index(snapshot - 1)], part),
                );
            }
        }
        if slow.ratio.is_none() && slow.forecast == [None; 2] {
            return;
        }

        // The columns, of the active part, whose changes add up to `snapshots` times the change of the mean.
        let mut terms: Vec<u32> = (0..snapshots).map(|snapshot| column(snapshot, 0)).collect();
        if snapshots > MOST_SNAPSHOTS_IN_A_ROW {
            let mut so_far = terms[0];
            for &term in &terms[1..] {
                let sum = self.columns as u32;
                self.columns += 2;
                for part in 0..2 {
                    self.entries.extend([
                        (sum + part, -S::one()),
                        (so_far + part, S::one()),
                        (term + part, S::one()),
                    ]);
                    self.end_row(Origin::Law, S::zero());
                }
                so_far = sum;
            }
            terms = vec![so_far];
        }
        let share = S::one() / S::from_f64(snapshots as f64);
        let mean = (0..snapshots)
            .fold(Complex::<S>::zero(), |sum, snapshot| sum + state[index(snapshot)])
            .scale(share);
        if let Some((ratio, _)) = slow.ratio {
            let ratio = S::from_f64(ratio);
            self.entries
                .extend(terms.iter().flat_map(|&term| [(term, -ratio * share), (term + 1, share)]));
            self.end_row(Origin::Ratio { load: load as u32 }, mean.im - ratio * mean.re);
        }
        for part in (0..2).filter(|&part| slow.forecast[part].is_some()) {
            self.entries.extend(terms.iter().map(|&term| (term + part as u32, share)));
            self.end_row(
                Origin::Forecast { load: load as u32, part: part as u8 },
                pick(mean, part),
            );
        }
    }
}

impl Window {
    /// The residual and the sigma of a row of this window, given the row's value. A sigma of zero is exact.
    #[inline]
    pub fn misfit(&self, origin: Origin, value: f64) -> (f64, f64) {
        let fact = |fact: Option<(f64, f64)>| fact.unwrap_or((0.0, f64::INFINITY));
        match origin {
            Origin::Law | Origin::Prior => (-value, 0.0),
            Origin::Reading(index) => {
                let observation = &self.observations[index as usize];
                (observation.residual(value), observation.sigma)
            }
            Origin::Drift { load, snapshot, part } => {
                (-value, self.drift(load as usize, snapshot as usize, part.into()))
            }
            Origin::Ratio { load } => (-value, fact(self.slow[load as usize].ratio).1),
            Origin::Forecast { load, part } => {
                let (forecast, sigma) = fact(self.slow[load as usize].forecast[usize::from(part)]);
                (forecast - value, sigma)
            }
        }
    }
}
