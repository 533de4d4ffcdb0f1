//! A sensor as a function of the few signals and powers at its site.
//!
//! The site is cut out as a grid of one bus and one ideal link, whose current is that of the terminal. So
//! [`Equations::read`] defines the reading, and no reading depends on the grid's figures but through signals.

use num_complex::Complex64;
use rustc_hash::FxHashMap;

use super::{Laws, Signal};
use crate::{
    error::{Error, Result},
    grid::{
        matrix::{ONE, ZERO},
        network::{Coefficients, NONE, Topology},
    },
    jacobian::{
        equations::Equations,
        variables::{Variable, View},
    },
    learning::dense::{add_pair, pair},
    metering::{
        Sensor,
        meter::{Meter, Terminal},
    },
};

/// The three voltages, the three currents and the six powers of a site.
pub(in crate::learning) type Local = [Complex64; 12];

/// Where a value of a site comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::learning) enum Feed {
    Signal(usize),
    Port(usize),
}

/// A list of distinct signals.
#[derive(Debug, Clone, Default)]
pub(in crate::learning) struct Signals {
    pub list: Vec<Signal>,
    positions: FxHashMap<Signal, usize>,
}

impl Signals {
    pub fn position(&mut self, signal: Signal) -> usize {
        *self.positions.entry(signal).or_insert_with(|| {
            self.list.push(signal);
            self.list.len() - 1
        })
    }
}

/// For each bus of the network, its ports with their slots.
pub(in crate::learning) type PortsAt = FxHashMap<usize, Vec<(usize, usize)>>;

#[derive(Debug, Clone)]
pub(in crate::learning) struct Gauge {
    meter: Meter,
    site: Topology,
    link: Coefficients,
    injecting: [u8; 2],
    /// What it depends on, each with its position among the site's values.
    pub feeds: Vec<(usize, Feed)>,
}

impl Gauge {
    /// The gauge of a sensor that sees the first `ports` ports, or `None` if its site is de-energised.
    pub fn new(
        (laws, ports_at): (&Laws, &PortsAt),
        sensor: &Sensor,
        ports: usize,
        signals: &mut Signals,
    ) -> Result<Option<Self>> {
        let Some(meter) = Meter::resolve(&laws.grid, sensor, sensor)? else { return Ok(None) };
        let (topology, index) = (laws.topology(), meter.index as usize);
        let (bus, width) = (meter.bus(topology), topology.width);
        let is_terminal = !meter.quantity.is_voltage()
            && (meter.terminal != Terminal::Bus || topology.source_at(bus).is_some());
        if is_terminal && meter.phase.is_some_and(|phase| phase.is_delta()) {
            return Err(Error::unsupported(
                format!("learning with the {sensor}"),
                "a source is read on its phases, and not between them",
            ));
        }
        let other = match meter.terminal {
            Terminal::Near | Terminal::Far => topology.end(index, meter.terminal == Terminal::Near),
            _ => bus,
        };
        let seen = || ports_at.get(&bus).into_iter().flatten().filter(|(port, _)| *port < ports);
        let identity =
            |k: usize| if (k % (width * width)).is_multiple_of(width + 1) { ONE } else { ZERO };
        let mut gauge = Self {
            meter: match is_terminal {
                true => Meter { terminal: Terminal::Near, index: 1, ..meter },
                false => Meter { index: 0, ..meter },
            },
            site: topology.cut_out(bus, other),
            link: Coefficients {
                ratio: (0..2 * width * width).map(identity).collect(),
                near_shunt: vec![ZERO; 2 * width * width],
                ..Coefficients::default()
            },
            injecting: [seen().fold(0, |mask, (_, slot)| mask | 1 << slot), 0],
            feeds: Vec::new(),
        };

        // Which values it depends on shows at any state without symmetry.
        let generic =
            std::array::from_fn(|k| Complex64::from_polar(1.0, 0.3 + 0.77 * (k * k) as f64));
        let (_, gradient) = gauge.read(&generic, 0.0);
        for local in (0..12).filter(|&local| gradient[local] != ZERO) {
            let signal = match local {
                0..3 => Signal::Unknown(bus * width + local),
                3..6 => Signal::Into(meter.terminal, index, local - 3),
                _ => {
                    let own = seen().filter(|(_, slot)| *slot == local - 6);
                    gauge.feeds.extend(own.map(|&(port, _)| (local, Feed::Port(port))));
                    continue;
                }
            };
            gauge.feeds.push((local, Feed::Signal(signals.position(signal))));
        }
        Ok(Some(gauge))
    }

    /// The values at its site.
    pub fn local(&self, signals: &[f64], inputs: &[f64]) -> Local {
        let mut local = [ZERO; 12];
        self.add_local(&mut local, 1.0, signals, inputs);
        local
    }

    #[inline]
    pub fn add_local(&self, local: &mut Local, factor: f64, signals: &[f64], inputs: &[f64]) {
        for &(position, feed) in &self.feeds {
            local[position] += factor
                * match feed {
                    Feed::Signal(signal) => pair(signals, signal),
                    Feed::Port(port) => pair(inputs, port),
                };
        }
    }

    /// Adds what a gradient comes to by the signals and by the inputs that it reads.
    pub fn add_gradient(&self, gradient: &Local, by_signals: &mut [f64], by_inputs: &mut [f64]) {
        for &(local, feed) in &self.feeds {
            match feed {
                Feed::Signal(signal) => add_pair(by_signals, signal, gradient[local]),
                Feed::Port(port) => add_pair(by_inputs, port, gradient[local]),
            }
        }
    }

    /// What it reads, and the gradient of that.
    pub fn read(&self, local: &Local, axis: f64) -> (f64, Local) {
        let width = self.site.width;
        let mut current = [ZERO; 6];
        current[width..2 * width].copy_from_slice(&local[3..3 + width]);
        let state = View { voltage: &local[..3], current: &current, power: &local[6..] };
        let (topology, coefficients) = (&self.site, &self.link);
        let equations = Equations { topology, coefficients, injecting: &self.injecting, state };
        let mut gradient = [ZERO; 12];
        let value = equations.read(&Meter { axis, ..self.meter }, &mut |variable, term| {
            gradient[match variable {
                Variable::Voltage(node) => node,
                Variable::Current(conductor) => 3 + conductor - width,
                Variable::Power(port) => 6 + port,
            }] += term;
        });
        (value, gradient)
    }
}

impl Topology {
    /// One bus as a root, with a link to one other.
    fn cut_out(&self, bus: usize, other: usize) -> Self {
        Self {
            width: self.width,
            ports_per_bus: self.ports_per_bus,
            near: vec![NONE, 0],
            far: vec![0, 1],
            children: vec![[1, 2], [2, 2]],
            live: vec![self.live[bus], self.live[other]],
            ..Self::default()
        }
    }
}
