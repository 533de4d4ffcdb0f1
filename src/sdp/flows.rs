//! The branch-flow variables of a snapshot, and the powers that are linear in them.
//!
//! With `u = ratio·V_near` and `I` a link's series current, the variables are `w = |V|²` for each bus, and
//! `S = u·conj(I)` and `ℓ = |I|²` for each link. They are the entries of `V = v·vᴴ` in a basis where a short
//! line causes no cancellation and a switch no division by zero.

use std::ops::{Add, Mul, Sub};

use num_complex::Complex64;

use super::{Entry, Terms, Unknown};
use crate::{
    grid::{Grid, network::Network},
    jacobian::Part,
};

/// A complex linear function of the real variables. A variable may come more than once.
#[derive(Debug, Clone, Default)]
pub(super) struct Sum(pub Vec<(usize, Complex64)>);

impl Sum {
    pub fn real(variable: usize) -> Self {
        Self(vec![(variable, Complex64::ONE)])
    }

    /// The complex number whose parts are the variable `first` and the next.
    pub fn complex(first: usize) -> Self {
        Self(vec![(first, Complex64::ONE), (first + 1, Complex64::I)])
    }

    pub fn conj(mut self) -> Self {
        self.0.iter_mut().for_each(|term| term.1 = term.1.conj());
        self
    }

    pub fn part(&self, part: Part) -> Terms {
        let pick = |z: Complex64| if part == Part::Real { z.re } else { z.im };
        let mut terms: Terms = self.0.iter().map(|&(variable, z)| (variable, pick(z))).collect();
        terms.sort_by_key(|&(variable, _)| variable);
        terms.dedup_by(|later, first| {
            let repeated = later.0 == first.0;
            if repeated {
                first.1 += later.1;
            }
            repeated
        });
        terms.retain(|&(_, coefficient)| coefficient != 0.0);
        terms
    }

    pub fn entry(&self) -> Entry {
        Entry { real: self.part(Part::Real), imaginary: self.part(Part::Imaginary) }
    }

    pub fn at(&self, values: &[f64]) -> Complex64 {
        self.0.iter().map(|&(variable, coefficient)| coefficient * values[variable]).sum()
    }
}

impl Add for Sum {
    type Output = Self;
    fn add(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }
}

impl Sub for Sum {
    type Output = Self;
    fn sub(mut self, other: Self) -> Self {
        self.0.extend(other.0.into_iter().map(|(variable, coefficient)| (variable, -coefficient)));
        self
    }
}

impl<T: Into<Complex64>> Mul<T> for Sum {
    type Output = Self;
    fn mul(mut self, factor: T) -> Self {
        let factor = factor.into();
        self.0.iter_mut().for_each(|term| term.1 *= factor);
        self
    }
}

/// Where the variables lie: each snapshot has its buses' and then its links'.
#[derive(Debug, Clone)]
pub(super) struct Positions {
    /// For each link, the offset of its first variable within a snapshot.
    first_of_link: Vec<usize>,
    /// The variables of one snapshot.
    pub unknowns: Vec<Unknown>,
}

impl Positions {
    pub fn new(grid: &Grid) -> Self {
        let (network, topology) = (grid.network(), &grid.network().topology);
        let id = |bus| Some(grid.node_place(bus)?.bus);
        let mut unknowns: Vec<_> =
            (0..topology.buses()).map(|bus| Unknown::SquaredVoltage { bus: id(bus) }).collect();
        let mut first_of_link = vec![0; topology.links()];
        for link in topology.real_links() {
            let branch = grid.user_branch(link).map(|(branch, _)| branch);
            first_of_link[link] = unknowns.len();
            unknowns.extend(Part::BOTH.map(|part| Unknown::Flow { branch, part }));
            unknowns.extend((!is_tie(network, link)).then_some(Unknown::SquaredCurrent { branch }));
        }
        Self { first_of_link, unknowns }
    }

    pub fn snapshot<'a>(&'a self, network: &'a Network, snapshot: usize) -> Flows<'a> {
        Flows { network, first_of_link: &self.first_of_link, first: snapshot * self.unknowns.len() }
    }
}

/// Whether a link has no impedance, so that its current does not show in `V`.
pub(super) fn is_tie(network: &Network, link: usize) -> bool {
    network.coefficients.impedance[link] == Complex64::ZERO
}

/// The variables of one snapshot of a balanced grid.
#[derive(Clone, Copy)]
pub(super) struct Flows<'a> {
    pub network: &'a Network,
    first_of_link: &'a [usize],
    first: usize,
}

impl Flows<'_> {
    /// `w`.
    pub fn squared_voltage(&self, bus: usize) -> Sum {
        Sum::real(self.first + bus)
    }

    /// `|u|²`.
    pub fn squared_sending_voltage(&self, link: usize) -> Sum {
        self.squared_voltage(self.network.topology.end(link, false))
            * self.network.coefficients.ratio[link].norm_sqr()
    }

    /// `S`.
    pub fn series_power(&self, link: usize) -> Sum {
        Sum::complex(self.first + self.first_of_link[link])
    }

    /// `ℓ`, or nothing for a tie.
    pub fn squared_current(&self, link: usize) -> Sum {
        if is_tie(self.network, link) {
            return Sum::default();
        }
        Sum::real(self.first + self.first_of_link[link] + 2)
    }

    /// Its real part is `|u − z·I|² − w_far`, which is zero.
    pub fn voltage_drop(&self, link: usize) -> Sum {
        let impedance = self.network.coefficients.impedance[link];
        self.squared_sending_voltage(link) - self.series_power(link) * (2.0 * impedance.conj())
            + self.squared_current(link) * impedance.norm_sqr()
            - self.squared_voltage(self.network.topology.end(link, true))
    }

    /// The power into a link at one end.
    pub fn link_power(&self, link: usize, far: bool) -> Sum {
        let figures = &self.network.coefficients;
        let voltage = self.squared_voltage(self.network.topology.end(link, far));
        if far {
            self.squared_current(link) * figures.impedance[link] - self.series_power(link)
                + voltage * figures.far_shunt[link].conj()
        } else {
            self.series_power(link) + voltage * figures.near_shunt[link].conj()
        }
    }

    /// The power into a bus's own shunts.
    pub fn shunt_power(&self, bus: usize) -> Sum {
        self.squared_voltage(bus) * self.network.coefficients.bus_shunt[bus].conj()
    }

    /// The power that is left for a bus's customers.
    pub fn load(&self, bus: usize) -> Sum {
        let links = self.network.topology.links_at(bus);
        links
            .fold(self.shunt_power(bus) * -1.0, |sum, (link, far)| sum - self.link_power(link, far))
    }

    /// Its real part is `Tr(−B·V)`, the sum of the reactive injections: `Σ x·ℓ − Σ b·w`.
    ///
    /// A branch whose reactance is not positive counts with `|z|`, as its `ℓ` would else cost nothing or pay.
    pub fn regulariser(&self) -> Sum {
        let (topology, figures) = (&self.network.topology, &self.network.coefficients);
        let series = topology.real_links().map(|link| {
            let impedance = figures.impedance[link];
            let weight = if impedance.im > 0.0 { impedance.im } else { impedance.norm() };
            self.squared_current(link) * weight
        });
        let shunts = (0..topology.buses())
            .map(|bus| self.squared_voltage(bus) * -figures.total_shunt[bus].im);
        series.chain(shunts).fold(Sum::default(), Add::add)
    }
}
