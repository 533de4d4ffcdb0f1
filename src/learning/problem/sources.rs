//! The sources' voltages in terms of constants and processes.
//!
//! How much they vary is learned. A spread that is fixed and too wide is not harmless: each snapshot then favours
//! the ratios that would hide the missing variation from the meters, and over a long history that outweighs any prior.

use std::fmt::Display;

use super::{OPEN_LOGARITHM, Parameter, Problem, Process, constants::Key};
use crate::{grid::Place, learning::loads::Guess};

/// The sigma of a source's mean voltage about the filed one.
const LEVEL: f64 = 0.05;
/// The sigma of its change with the consumers' common shape, as the grid upstream is loaded with the feeder.
const DROOP: f64 = 0.02;
/// How far it usually strays, for how long in seconds, and how abruptly.
const SPREAD: f64 = 0.01;
const MEMORY_S: f64 = 3600.0;
const TAILS: f64 = 4.0;
/// The sigma of a phase's voltage about that of the source, both for good and in each snapshot.
const UNBALANCE: f64 = 0.003;
/// The same in radians for the angle of a further source, and of a free phase.
const SOURCE_ANGLE: f64 = 0.05;
const PHASE_ANGLE: f64 = 0.01;
/// The sigma in radians of the angle that a phasor reading fixes.
const OPEN_ANGLE: f64 = 1.0;
/// The sigma of the voltage of a new snapshot, in which the supply may do what it never did in the history.
const NEW_SPREAD: f64 = 0.03;

/// The voltage of one node of a source. Each pair is of its source, and of its own phase.
#[derive(Debug, Clone)]
pub(in crate::learning) struct SourceModel {
    pub levels: [Parameter; 2],
    pub droop: Parameter,
    pub magnitude_processes: Vec<usize>,
    pub angles: [Parameter; 2],
    pub angle_processes: Vec<usize>,
    pub is_first: bool,
}

impl Problem {
    /// In a model that `is_applied`, the constants stay as they are, so that a wide spread biases nothing.
    pub(super) fn add_sources(&mut self, is_applied: bool) {
        let (grid, none) = (self.plan.grid.clone(), Parameter::Fixed(0.0));
        for source in grid.sources() {
            let Some(bus) = grid.bus_index(&source.bus) else { continue };
            if self.plan.source_nodes.iter().any(|node| node.0 == bus) {
                continue;
            }
            let (id, is_first) = (&source.bus, self.sources.is_empty());
            let level =
                self.constants.add("source_voltage", id, Guess::new(source.voltage_pu, LEVEL));
            let droop = self.constants.add("source_droop", id, Guess::new(0.0, DROOP));
            let magnitude = match is_applied {
                true => self.add_white_noise("source", id, NEW_SPREAD),
                false => {
                    self.add_process("source", id, open(SPREAD), Some(open(MEMORY_S)), Some(TAILS))
                }
            };
            let angle = match is_first {
                true => (none, self.add_white_noise("source_angle", id, OPEN_ANGLE)),
                false => self.add_deviation("source_angle", id, SOURCE_ANGLE),
            };
            for slot in 0..grid.network().topology.width {
                let mut model = SourceModel {
                    levels: [level, none],
                    droop,
                    magnitude_processes: vec![magnitude],
                    angles: [angle.0, none],
                    angle_processes: vec![angle.1],
                    is_first,
                };
                if let Some(phase) = grid.phase(slot) {
                    let place = Place::new(id, Some(phase));
                    let (level, process) = self.add_deviation("unbalance", &place, UNBALANCE);
                    model.levels[1] = level;
                    model.magnitude_processes.push(process);
                    if source.free_phases && slot > 0 {
                        let (level, process) =
                            self.add_deviation("phase_angle", &place, PHASE_ANGLE);
                        model.angles[1] = level;
                        model.angle_processes.push(process);
                    }
                }
                self.plan.source_nodes.push((bus, slot));
                self.sources.push(model);
            }
        }
    }

    /// A figure that is about `size` off for good, and as much again in each snapshot.
    fn add_deviation(&mut self, what: &str, of: &dyn Display, size: f64) -> (Parameter, usize) {
        let level = self.constants.add(what, of, Guess::new(0.0, size));
        (level, self.add_process(what, of, open(size), None, None))
    }

    fn add_white_noise(&mut self, what: &str, of: &dyn Display, sigma: f64) -> usize {
        let (key, log_spread) = (Key::new(what, of), Parameter::Fixed(sigma.ln()));
        self.processes.push(Process { key, log_spread, log_memory_s: None, tails: None });
        self.processes.len() - 1
    }
}

/// The logarithm of a figure of which little more than the order is known.
fn open(usual: f64) -> Guess {
    Guess::new(usual.ln(), 2.0 * OPEN_LOGARITHM)
}
