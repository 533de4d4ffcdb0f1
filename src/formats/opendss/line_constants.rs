//! A line's impedance and capacitance from its conductors and where they lie.
//!
//! The cables follow Kersting, "Distribution System Modeling and Analysis", chapters 4 and 5.

use std::f64::consts::{PI, SQRT_2, TAU};

use num_complex::Complex64;

use super::{
    conductors::Laid,
    dense::Dense,
    syntax::{Said, Value},
};

const MU_0: f64 = 4e-7 * PI;
const EPSILON_0: f64 = 8.854e-12;

/// The model of the return path through the earth.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Earth {
    /// The first terms of Carson's series (1926), which are the "modified Carson's equations".
    Carson,
    /// That series to the fourth power.
    FullCarson,
    /// A mirror at a complex depth (Deri, Tevan, Semlyen and Castanheira, 1981), with the wires' skin effect.
    Deri,
}

impl Earth {
    pub fn named(value: Value) -> Said<Self> {
        Ok([Self::Carson, Self::FullCarson, Self::Deri]
            [value.choice(&["carson", "fullcarson", "deri"])?])
    }
}

/// The earth under a line, at the line's frequency.
#[derive(Clone, Copy)]
pub(super) struct Ground {
    pub model: Earth,
    pub resistivity: f64,
    pub frequency_hz: f64,
}

impl Ground {
    /// The depth in metres of the one conductor that stands for the earth in Carson's first terms.
    pub fn return_depth(self) -> f64 {
        658.5 * (self.resistivity / self.frequency_hz).sqrt()
    }

    /// The reactance per metre of one unit of logarithm, `jωμ₀/2π`.
    fn per_logarithm(self) -> Complex64 {
        Complex64::new(0.0, self.frequency_hz * MU_0)
    }

    /// The impedance per metre of the loops of two conductors that are `distance` apart, through the earth.
    fn mutual(self, a: &Laid, b: &Laid, distance: f64) -> Complex64 {
        let (down, across) = (a.height.abs() + b.height.abs(), (a.x - b.x).abs());
        let omega_mu = TAU * self.frequency_hz * MU_0;
        let logarithm = match self.model {
            Earth::Carson => Complex64::new(self.return_depth().ln(), -PI / 4.0),
            Earth::Deri => {
                let depth = down + 2.0 / Complex64::new(0.0, omega_mu / self.resistivity).sqrt();
                (depth * depth + across * across).ln() / 2.0
            }
            Earth::FullCarson => {
                let (image, angle) = (down.hypot(across), across.atan2(down));
                let k = image * (omega_mu / self.resistivity).sqrt();
                let term = |power: i32| k.powi(power) * (f64::from(power) * angle).cos();
                let logarithmic = |power: i32, constant: f64| {
                    (constant - k.ln()) * term(power)
                        + k.powi(power) * angle * (f64::from(power) * angle).sin()
                };
                let (b1, b2, c2) = (SQRT_2 / 6.0, 1.0 / 16.0, 1.365_931_5);
                let (b3, b4, c4) = (b1 / 15.0, b2 / 24.0, c2 + 1.0 / 4.0 + 1.0 / 6.0);
                let p = PI / 8.0 - b1 * term(1) + b2 * logarithmic(2, c2) + b3 * term(3)
                    - PI / 4.0 * b4 * term(4);
                let q = 0.5 * (1.851_38 / k).ln() + b1 * term(1) - PI / 4.0 * b2 * term(2)
                    + b3 * term(3)
                    - b4 * logarithmic(4, c4);
                Complex64::new(image.ln() + 2.0 * q, -2.0 * p)
            }
        };
        self.per_logarithm() * (logarithm - distance.ln())
    }

    /// The resistance per metre of a wire. Deri's model has that of a solid wire, from Bessel's functions.
    fn resistance(self, wire: &Laid) -> f64 {
        /// Beyond this the ratio of the two functions is 1 to a percent, and their series lose their digits.
        const LARGE_ARGUMENT: f64 = 35.0;
        if self.model != Earth::Deri {
            return wire.ac_resistance;
        }
        let (one_j, scale) = (Complex64::new(1.0, 1.0), self.frequency_hz * MU_0);
        let argument = one_j * (scale / wire.dc_resistance).sqrt();
        let mut ratio = Complex64::ONE;
        if argument.norm() <= LARGE_ARGUMENT {
            let (mut term, mut sums) = (Complex64::ONE, [Complex64::ZERO; 2]);
            for k in (1..80).map(f64::from) {
                sums = [sums[0] + term, sums[1] + term / k];
                term *= argument * argument / (4.0 * k * k);
            }
            ratio = sums[0] / (sums[1] * argument / 2.0);
        }
        (one_j * ratio).re * (wire.dc_resistance * scale).sqrt() / 2.0
    }
}

/// The ohms and farads per metre among the first `kept` conductors. The others, and all screens, are grounded.
pub(super) fn per_metre(
    wires: &[Laid],
    phases: usize,
    kept: usize,
    ground: Ground,
) -> Said<[Dense; 2]> {
    let apart =
        |i: usize, j: usize| (wires[i].x - wires[j].x).hypot(wires[i].height - wires[j].height);
    if let Some(j) = (0..wires.len()).find(|&j| (0..j).any(|i| apart(i, j) == 0.0)) {
        return Err(format!("its conductor {} lies at the place of an earlier one", j + 1));
    }
    // The cores, and then the screens of the phases.
    let cores = (0..wires.len()).map(|k| (k, None));
    let screens = wires
        .iter()
        .enumerate()
        .take(phases)
        .filter_map(|(k, wire)| Some((k, Some(wire.screen.as_ref()?))));
    let all: Vec<_> = cores.chain(screens).collect();
    let impedance = Dense::from_fn(all.len(), |row, column| {
        let ((i, first), (j, second)) = (all[row], all[column]);
        let (resistance, distance) = match (first, second) {
            (Some(screen), _) if row == column => (screen.resistance, screen.gmr),
            _ if row == column => (ground.resistance(&wires[i]), wires[i].gmr),
            (Some(screen), None) | (None, Some(screen)) if i == j => (0.0, screen.radius),
            (Some(screen), None) | (None, Some(screen)) => {
                let shrink = screen
                    .strands
                    .map_or(1.0, |k| (1.0 - (screen.radius / apart(i, j)).powf(k)).powf(1.0 / k));
                (0.0, apart(i, j) * shrink)
            }
            _ => (0.0, apart(i, j)),
        };
        ground.mutual(&wires[i], &wires[j], distance) + resistance
    });

    let capacitance = if all.len() > wires.len() {
        let own = |k: usize| {
            wires[k].screen.as_ref().filter(|_| k < phases).map_or(0.0, |screen| screen.insulation)
        };
        Dense::from_fn(wires.len(), |i, j| if i == j { own(i).into() } else { Complex64::ZERO })
    } else if wires.iter().any(|wire| wire.height <= 0.0) {
        return Err("an overhead conductor must have a height above zero".into());
    } else {
        let potential = |i: usize, j: usize| {
            let image = (wires[i].x - wires[j].x).hypot(wires[i].height + wires[j].height);
            (image / if i == j { wires[i].capacitive_radius } else { apart(i, j) }).ln().into()
        };
        Dense::from_fn(wires.len(), potential).inverse()?
    };
    let kept: Vec<usize> = (0..kept).collect();
    Ok([impedance.reduce(&kept)?, capacitance.select(&kept).map(|entry| entry * (TAU * EPSILON_0))])
}
