//! A load's power as a function of its voltage, where [`LoadModel`](super::LoadModel) is too plain.

/// How sharply a load drops out at its cut-off, per pu: within about half a percent.
const CUT_OFF_STEEPNESS: f64 = 1000.0;

/// A share of the active or reactive power, which goes with a power of the voltage.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Term {
    pub share: f64,
    /// The exponent within the band.
    pub exponent: f64,
    /// The exponent that gives the power at an edge of the band, from which it goes on outside.
    pub edge_exponent: f64,
}

impl Term {
    pub const NONE: Self = Self::new(0.0, 0.0);

    /// A share that is continuous at the edges of the band.
    pub const fn new(share: f64, exponent: f64) -> Self {
        Self { share, exponent, edge_exponent: exponent }
    }
}

/// What a load does between its floor and its band.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Below {
    /// Its current runs straight from the one to the other.
    Ramp,
    /// It keeps the impedance that it has at the edge of the band.
    Impedance,
    /// It keeps that current.
    Current,
}

/// An exponential or polynomial model within a band of voltages, and an impedance outside it.
///
/// The voltages are in per unit of the load's own rated voltage.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Response {
    /// The rated voltage, in pu of the bus's: line to line for a leg of a delta.
    pub rated_pu: f64,
    /// The terms of the active and of the reactive power.
    pub terms: [[Term; 3]; 2],
    pub band: (f64, f64),
    /// Below this it is the impedance that draws the rated power at the rated voltage.
    pub floor: f64,
    pub below: Below,
    /// The voltage below which it draws nothing; zero for none.
    pub cut_off: f64,
}

impl Response {
    /// The factors on the active and reactive power at a voltage in the bus's pu, each with its derivative.
    pub fn at(&self, voltage_pu: f64) -> [(f64, f64); 2] {
        let v = voltage_pu / self.rated_pu;
        if v <= self.floor {
            return [(v * v, 2.0 * v / self.rated_pu); 2];
        }
        let (on, on_slope) = if self.cut_off > 0.0 {
            let on = 1.0 / (1.0 + (CUT_OFF_STEEPNESS * (self.cut_off - v)).exp());
            (on, CUT_OFF_STEEPNESS * on * (1.0 - on))
        } else {
            (1.0, 0.0)
        };
        self.terms.each_ref().map(|terms| {
            let (mut factor, mut slope) = (0.0, 0.0);
            for term in terms.iter().filter(|term| term.share != 0.0) {
                let (own, own_slope) = self.term_at(term, v);
                factor += term.share * own;
                slope += term.share * own_slope;
            }
            (factor * on, (slope * on + factor * on_slope) / self.rated_pu)
        })
    }

    fn term_at(&self, term: &Term, v: f64) -> (f64, f64) {
        let power =
            |base: f64, exponent: f64| if exponent == 0.0 { 1.0 } else { base.powf(exponent) };
        let (lowest, highest) = self.band;
        if v > lowest && v <= highest {
            let factor = power(v, term.exponent);
            return (factor, term.exponent * factor / v);
        }
        let edge = if v <= lowest { lowest } else { highest };
        let edge_current = power(edge, term.edge_exponent) / edge;
        if v <= lowest && self.below == Below::Current {
            (v * edge_current, edge_current)
        } else if v <= lowest && self.below == Below::Ramp {
            let rise = (edge_current - self.floor) / (lowest - self.floor);
            let current = self.floor + rise * (v - self.floor);
            (v * current, current + v * rise)
        } else {
            (edge_current / edge * v * v, 2.0 * edge_current / edge * v)
        }
    }
}
