//! What the loads draw at given voltages.

use std::sync::Arc;

use num_complex::Complex64;

use crate::grid::{LoadModel, network::Topology, response::Response};

/// The loads of all ports, in pu.
#[derive(Debug, Clone)]
pub(super) struct Demand {
    /// For each port, its constant power.
    constant: Vec<Complex64>,
    /// The loads that follow their voltage: the port, the power at rated voltage, and how.
    following: Vec<(usize, Complex64, Law)>,
}

/// How a load follows its voltage.
#[derive(Debug, Clone)]
pub(super) enum Law {
    Plain(LoadModel),
    Curve(Arc<Response>),
}

/// The voltage across a port, and its magnitude in pu, which for a leg of a delta is of the line-to-line voltage.
#[inline]
pub(super) fn across(topology: &Topology, voltage: &[Complex64], port: usize) -> (Complex64, f64) {
    match topology.port_nodes(port) {
        (node, None) => (voltage[node], voltage[node].norm_sqr().sqrt()),
        (from, Some(to)) => {
            let across = voltage[from] - voltage[to];
            (across, (across.norm_sqr() / 3.0).sqrt())
        }
    }
}

impl Demand {
    pub fn new(ports: usize) -> Self {
        Self { constant: vec![Complex64::ZERO; ports], following: Vec::new() }
    }

    pub fn add(&mut self, port: usize, power: Complex64, law: Law) {
        match law {
            Law::Plain(LoadModel::ConstantPower) => self.constant[port] += power,
            _ => self.following.push((port, power, law)),
        }
    }

    /// Orders the loads by their ports, which [`clear`](Self::clear) relies on.
    pub fn sort(&mut self) {
        self.following.sort_by_key(|&(port, ..)| port);
    }

    pub fn clear(&mut self, port: usize) {
        self.constant[port] = Complex64::ZERO;
        let first = self.following.partition_point(|&(other, ..)| other < port);
        for (_, power, _) in self.following[first..].iter_mut().take_while(|load| load.0 == port) {
            *power = Complex64::ZERO;
        }
    }

    pub fn follows_voltage(&self) -> bool {
        self.following.iter().any(|&(_, power, _)| power != Complex64::ZERO)
    }

    /// Sets each port's power, and hands `elasticity` the port and `|V|·dS/d|V|` of each load that has one.
    pub fn draw(
        &self,
        topology: &Topology,
        voltage: &[Complex64],
        power: &mut [Complex64],
        mut elasticity: impl FnMut(usize, Complex64),
    ) {
        power.copy_from_slice(&self.constant);
        for (port, rated, law) in &self.following {
            let magnitude = across(topology, voltage, *port).1;
            let [active, reactive] = match law {
                Law::Plain(LoadModel::ConstantPower) => [(1.0, 0.0); 2],
                Law::Plain(LoadModel::ConstantCurrent) => [(magnitude, 1.0); 2],
                Law::Plain(LoadModel::ConstantImpedance) => {
                    [(magnitude * magnitude, 2.0 * magnitude); 2]
                }
                Law::Curve(response) => response.at(magnitude),
            };
            power[*port] += Complex64::new(rated.re * active.0, rated.im * reactive.0);
            elasticity(
                *port,
                Complex64::new(rated.re * active.1, rated.im * reactive.1) * magnitude,
            );
        }
    }
}
