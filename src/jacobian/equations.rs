//! Ohm's and Kirchhoff's laws, and what each kind of meter reads.
//!
//! Each function returns a value and hands the gradient of a real number `y` to a `sink`, term by term. A term
//! `(x, g)` means `δy = Re(conj(g)·δx)`, so `g` holds the derivatives by the real and the imaginary part of
//! `x`. One unknown may come in several terms. For a complex value `z`, `y` is `Re(conj(direction)·z)`.
//!
//! Which terms there are never depends on the state, so a sparsity pattern holds for all states.

use std::ops::{Add, Div, Neg, Sub};

use num_complex::Complex;
use num_traits::{One, Zero};

use super::{
    scalar::Scalar,
    variables::{Variable, View},
};
use crate::{
    grid::network::{Coefficients, Network, Topology},
    metering::{
        Quantity,
        meter::{Meter, Terminal},
        slots,
    },
};

/// The equations of one snapshot, at one state.
#[derive(Clone, Copy)]
pub(crate) struct Equations<'a, S = f64> {
    pub topology: &'a Topology,
    pub coefficients: &'a Coefficients<S>,
    /// For each bus, one bit per port that may draw power.
    pub injecting: &'a [u8],
    pub state: View<'a, S>,
}

impl<'a> Equations<'a> {
    #[inline]
    pub fn new(network: &'a Network, injecting: &'a [u8], state: View<'a>) -> Self {
        Self { topology: &network.topology, coefficients: &network.coefficients, injecting, state }
    }
}

/// The sink of a caller who wants only the value.
#[inline]
pub(crate) fn ignore<S>(_: Variable, _: Complex<S>) {}

/// The current `conj(power / voltage)` of a port, and the factors in its change
/// `by_power·conj(δpower) + by_voltage·conj(δvoltage)`.
pub(crate) struct PortCurrent<S> {
    pub current: Complex<S>,
    pub by_power: Complex<S>,
    pub by_voltage: Complex<S>,
}

/// `left·conj(right)`, for any numbers.
#[inline(always)]
pub(crate) fn times_conjugate<S>(left: Complex<S>, right: Complex<S>) -> Complex<S>
where
    S: Copy + One + Add<Output = S> + Sub<Output = S>,
{
    Complex::new(left.re * right.re + left.im * right.im, left.im * right.re - left.re * right.im)
}

impl<S> PortCurrent<S>
where
    S: Copy + One + Add<Output = S> + Sub<Output = S> + Div<Output = S> + Neg<Output = S>,
{
    #[inline(always)]
    pub fn new(power: Complex<S>, Complex { re, im }: Complex<S>) -> Self {
        let inverse = S::one() / (re * re + im * im);
        let by_power = Complex::new(re * inverse, im * inverse);
        let current = times_conjugate(by_power, power);
        let by_voltage = times_conjugate(current, Complex::new(-by_power.re, by_power.im));
        Self { current, by_power, by_voltage }
    }
}

impl<S: Scalar> Equations<'_, S> {
    /// Row `phase` of the `block`th matrix in `matrices` (or of its adjoint) times the voltages of a bus or
    /// the currents of a link, whichever `first` starts.
    #[inline(always)]
    fn product(
        &self,
        (matrices, block, adjoint): (&[Complex<S>], usize, bool),
        phase: usize,
        first: Variable,
        direction: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> Complex<S> {
        let width = self.topology.width;
        let mut sum = Complex::zero();
        for other in 0..width {
            let factor = match (matrices.is_empty(), adjoint) {
                (true, _) if other == phase => Complex::one(),
                (true, _) => continue,
                (false, false) => matrices[(block * width + phase) * width + other],
                (false, true) => matrices[(block * width + other) * width + phase].conj(),
            };
            if width > 1 && factor.is_zero() {
                continue;
            }
            let (variable, value) = match first {
                Variable::Current(k) => {
                    (Variable::Current(k + other), self.state.current[k + other])
                }
                Variable::Voltage(k) | Variable::Power(k) => {
                    (Variable::Voltage(k + other), self.state.voltage[k + other])
                }
            };
            sum += factor * value;
            sink(variable, factor.conj() * direction);
        }
        sum
    }

    #[inline(always)]
    fn voltages(&self, bus: usize) -> Variable {
        Variable::Voltage(bus * self.topology.width)
    }

    /// Ohm's law of a conductor: `ratio·V_near − far_ratio·V_far − impedance·I`, which is zero.
    pub fn ohm(
        &self,
        link: usize,
        phase: usize,
        direction: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> Complex<S> {
        let (figures, topology) = (self.coefficients, self.topology);
        let (near, far) =
            (self.voltages(topology.end(link, false)), self.voltages(topology.end(link, true)));
        let currents = Variable::Current(link * topology.width);
        self.product((&figures.ratio, link, false), phase, near, direction, sink)
            - self.product((&figures.far_ratio, link, false), phase, far, -direction, sink)
            - self.product((&figures.impedance, link, false), phase, currents, -direction, sink)
    }

    /// The first and the last term of Ohm's law: `ratio·V_near` and `impedance·I`.
    pub fn carried_and_dropped(&self, link: usize, phase: usize) -> (Complex<S>, Complex<S>) {
        let term = |matrices, first| {
            self.product((matrices, link, false), phase, first, Complex::one(), &mut ignore)
        };
        (
            term(&self.coefficients.ratio, self.voltages(self.topology.end(link, false))),
            term(&self.coefficients.impedance, Variable::Current(link * self.topology.width)),
        )
    }

    /// Kirchhoff's law of a node: the sum of the currents that leave it, which is zero.
    pub fn kirchhoff(
        &self,
        bus: usize,
        phase: usize,
        direction: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> Complex<S> {
        let shunt = (&self.coefficients.total_shunt[..], bus, false);
        let mut sum = self.product(shunt, phase, self.voltages(bus), direction, sink);
        for (link, far) in self.topology.links_at(bus) {
            sum += self.series_current(link, far, phase, direction, sink);
        }
        sum + self.customer_current(bus, phase, direction, sink)
    }

    /// The part of the current into a link's end that is not its shunt's.
    #[inline(always)]
    pub fn series_current(
        &self,
        link: usize,
        far: bool,
        phase: usize,
        direction: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> Complex<S> {
        let currents = Variable::Current(link * self.topology.width);
        if far {
            -self.product(
                (&self.coefficients.far_ratio, link, true),
                phase,
                currents,
                -direction,
                sink,
            )
        } else {
            self.product((&self.coefficients.ratio, link, true), phase, currents, direction, sink)
        }
    }

    /// The voltage across a bus's wye (0 to 2) or delta (3 to 5) connection.
    #[inline(always)]
    fn voltage(
        &self,
        bus: usize,
        slot: usize,
        direction: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> Complex<S> {
        let first = bus * self.topology.width;
        if slot < 3 {
            sink(Variable::Voltage(first + slot), direction);
            return self.state.voltage[first + slot];
        }
        let (from, to) = (first + slot % 3, first + (slot + 1) % 3);
        sink(Variable::Voltage(from), direction);
        sink(Variable::Voltage(to), -direction);
        self.state.voltage[from] - self.state.voltage[to]
    }

    fn port_current(
        &self,
        bus: usize,
        slot: usize,
        direction: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> Complex<S> {
        if self.injecting[bus] >> slot & 1 == 0 {
            return Complex::zero();
        }
        let port = bus * self.topology.ports_per_bus + slot;
        let drawn = PortCurrent::new(
            self.state.power[port],
            self.voltage(bus, slot, direction, &mut ignore),
        );
        sink(Variable::Power(port), drawn.by_power * direction.conj());
        self.voltage(bus, slot, drawn.by_voltage * direction.conj(), sink);
        drawn.current
    }

    /// The current that a bus's customers draw from one of its nodes, or through one leg of a delta.
    fn customer_current(
        &self,
        bus: usize,
        slot: usize,
        direction: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> Complex<S> {
        let own = self.port_current(bus, slot, direction, sink);
        if slot >= 3 || self.injecting[bus] < 0b1000 {
            return own;
        }
        own + self.port_current(bus, 3 + slot, direction, sink)
            - self.port_current(bus, 3 + (slot + 2) % 3, -direction, sink)
    }

    /// The current into a terminal.
    #[inline]
    pub fn terminal_current(
        &self,
        (terminal, index): (Terminal, usize),
        slot: usize,
        direction: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> Complex<S> {
        let figures = self.coefficients;
        match terminal {
            Terminal::Bus => self.customer_current(index, slot, direction, sink),
            Terminal::Shunt => self.product(
                (&figures.bus_shunt, index, false),
                slot,
                self.voltages(index),
                direction,
                sink,
            ),
            Terminal::Near | Terminal::Far => {
                let far = terminal == Terminal::Far;
                let shunt = if far { &figures.far_shunt } else { &figures.near_shunt };
                self.series_current(index, far, slot, direction, sink)
                    + self.product(
                        (shunt, index, false),
                        slot,
                        self.voltages(self.topology.end(index, far)),
                        direction,
                        sink,
                    )
            }
        }
    }

    /// What a meter reads, in pu or radians.
    #[inline]
    pub fn read(&self, meter: &Meter, sink: &mut impl FnMut(Variable, Complex<S>)) -> S {
        if self.topology.width == 1 || meter.phase.is_some() {
            return self.read_phase(meter, meter.phase.map_or(0, |phase| phase.slot()), sink);
        }
        let bus = meter.bus(self.topology);
        let is_power = meter.quantity.power_part().is_some();
        let live = |far| self.topology.live[self.topology.end(meter.index as usize, far)];
        let phases = match meter.terminal {
            // A transformer may join different phases, as one primary phase to the two legs of a service.
            Terminal::Near | Terminal::Far => match live(false) & live(true) {
                shared if shared != 0 && !is_power => shared,
                _ => self.topology.live[bus],
            },
            Terminal::Bus if is_power => self.injecting[bus],
            _ => self.topology.live[bus],
        };
        if let (Terminal::Bus, Some(part)) = (meter.terminal, meter.quantity.power_part()) {
            return slots(phases)
                .fold(S::zero(), |sum, slot| sum + self.port_power(bus, slot, part, sink));
        }
        let share = if is_power {
            S::one()
        } else {
            S::one() / S::from_f64(f64::from(phases.count_ones().max(1)))
        };
        let mut shared =
            |variable: Variable, gradient: Complex<S>| sink(variable, gradient.scale(share));
        slots(phases).fold(S::zero(), |sum, slot| sum + self.read_phase(meter, slot, &mut shared))
            * share
    }

    #[inline(always)]
    fn port_power(
        &self,
        bus: usize,
        slot: usize,
        part: usize,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> S {
        if self.injecting[bus] >> slot & 1 == 0 {
            return S::zero();
        }
        let port = bus * self.topology.ports_per_bus + slot;
        sink(Variable::Power(port), if part == 0 { Complex::one() } else { Complex::i() });
        if part == 0 { self.state.power[port].re } else { self.state.power[port].im }
    }

    #[inline(always)]
    fn read_phase(
        &self,
        meter: &Meter,
        slot: usize,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> S {
        let bus = meter.bus(self.topology);
        let one = Complex::<S>::one();
        if let (Terminal::Bus, Some(part)) = (meter.terminal, meter.quantity.power_part())
            && (slot >= 3 || self.injecting[bus] < 0b1000)
        {
            return self.port_power(bus, slot, part, sink);
        }
        let voltage = self.voltage(bus, slot, one, &mut ignore);
        match meter.quantity {
            Quantity::VoltagePu => self.voltage_gradient(meter, slot, sink),
            Quantity::VoltageAngleDeg => {
                self.voltage_gradient(meter, slot, sink);
                S::angle(voltage)
            }
            _ => self.read_through_current(meter, (bus, slot), voltage, sink),
        }
    }

    /// The gradient of a voltage's magnitude or angle. It returns the magnitude, if that is what the meter reads.
    #[inline(always)]
    pub fn voltage_gradient(
        &self,
        meter: &Meter,
        slot: usize,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> S {
        let (bus, one) = (meter.bus(self.topology), Complex::<S>::one());
        let voltage = self.voltage(bus, slot, one, &mut ignore);
        if meter.quantity == Quantity::VoltageAngleDeg {
            let across = Complex::new(-voltage.im, voltage.re);
            self.voltage(bus, slot, across.scale(S::one() / voltage.norm_sqr()), sink);
            return S::zero();
        }
        // Between two phases, 1 pu is the nominal line-to-line voltage.
        let unit = if slot < 3 { S::one() } else { S::from_f64(1.0 / 3.0_f64.sqrt()) };
        let (magnitude, direction) = S::polar(voltage, one);
        self.voltage(bus, slot, direction.scale(unit), sink);
        magnitude * unit
    }

    fn read_through_current(
        &self,
        meter: &Meter,
        (bus, slot): (usize, usize),
        voltage: Complex<S>,
        sink: &mut impl FnMut(Variable, Complex<S>),
    ) -> S {
        let terminal = (meter.terminal, meter.index as usize);
        let (one, j) = (Complex::<S>::one(), Complex::<S>::i());
        let current = self.terminal_current(terminal, slot, one, &mut ignore);
        let dot = |direction: Complex<S>, z: Complex<S>| direction.re * z.re + direction.im * z.im;
        let (value, by_current) = match meter.quantity {
            Quantity::ActivePowerKw | Quantity::ReactivePowerKvar => {
                // y = Re(conj(w)·V·conj(I))
                let w = if meter.quantity == Quantity::ActivePowerKw { one } else { j };
                self.voltage(bus, slot, w * current, sink);
                (dot(w * current, voltage), w.conj() * voltage)
            }
            Quantity::ActiveCurrentA | Quantity::ReactiveCurrentA => {
                // The same with V/|V| for V, which moves only across itself.
                let w = if meter.quantity == Quantity::ActiveCurrentA { one } else { j };
                let (magnitude, unit) = S::polar(voltage, one);
                let across = j * voltage;
                self.voltage(
                    bus,
                    slot,
                    across.scale(dot(across, w * current) / (magnitude * voltage.norm_sqr())),
                    sink,
                );
                (dot(w * current, unit), w.conj() * unit)
            }
            Quantity::CurrentAlongA | Quantity::CurrentAcrossA => {
                let axis = S::unit(meter.axis)
                    * if meter.quantity == Quantity::CurrentAlongA { one } else { j };
                (dot(axis, current), axis)
            }
            Quantity::VoltagePu | Quantity::VoltageAngleDeg | Quantity::Position => {
                unreachable!("voltages are read before, and no meter is of a position")
            }
            Quantity::CurrentA => {
                // Where no current flows yet, expect one that carries power away from the source.
                let outward = S::polar(voltage, one).1;
                S::polar(current, if meter.terminal == Terminal::Far { -outward } else { outward })
            }
        };
        self.terminal_current(terminal, slot, by_current, sink);
        value
    }
}
