//! The sources' voltages in terms of constants and processes.

use super::{OPEN_LOGARITHM, Parameter, Problem};
use crate::{grid::Place, learning::loads::Guess};

/// The sigmas of a source's mean voltage about the filed one, and of each snapshot's about the mean. The second
/// is far wider than what meters leave open, so that it biases nothing.
const SOURCE_SIGMAS: [f64; 2] = [0.05, 0.03];
/// The sigma of a phase's voltage about that of the source, both for good and in each snapshot.
const UNBALANCE: f64 = 0.003;
/// The sigma in radians of an angle that a phasor reading fixes, of that of a further source, and of a free phase.
const ANGLE_SIGMAS: [f64; 3] = [1.0, 0.05, 0.01];

/// The voltage of one node of a source.
#[derive(Debug, Clone)]
pub(in crate::learning) struct SourceModel {
    pub levels: [Parameter; 2],
    pub magnitude_processes: Vec<usize>,
    /// The angle of its source, and its own if the phases are free.
    pub angle_processes: Vec<usize>,
    pub is_first: bool,
}

impl Problem {
    pub(super) fn add_sources(&mut self) {
        let (grid, given) = (self.plan.grid.clone(), |sigma: f64| Guess::new(sigma.ln(), 0.0));
        for source in grid.sources() {
            let Some(bus) = grid.bus_index(&source.bus) else { continue };
            if self.plan.source_nodes.iter().any(|node| node.0 == bus) {
                continue;
            }
            let is_first = self.sources.is_empty();
            let level = self.constants.add(
                "source_voltage",
                &source.bus,
                Guess::new(source.voltage_pu, SOURCE_SIGMAS[0]),
            );
            let magnitude =
                self.add_process("source", &source.bus, given(SOURCE_SIGMAS[1]), None, None);
            let angle = self.add_process(
                "source_angle",
                &source.bus,
                given(ANGLE_SIGMAS[usize::from(!is_first)]),
                None,
                None,
            );
            for slot in 0..grid.network().topology.width {
                let mut model = SourceModel {
                    levels: [level, Parameter::Fixed(0.0)],
                    magnitude_processes: vec![magnitude],
                    angle_processes: vec![angle],
                    is_first,
                };
                if let Some(phase) = grid.phase(slot) {
                    let place = Place::new(&source.bus, Some(phase));
                    model.levels[1] =
                        self.constants.add("unbalance", &place, Guess::new(0.0, UNBALANCE));
                    let spread = Guess::new(UNBALANCE.ln(), 2.0 * OPEN_LOGARITHM);
                    model.magnitude_processes.push(self.add_process(
                        "unbalance",
                        &place,
                        spread,
                        None,
                        None,
                    ));
                    if source.free_phases && slot > 0 {
                        model.angle_processes.push(self.add_process(
                            "phase_angle",
                            &place,
                            given(ANGLE_SIGMAS[2]),
                            None,
                            None,
                        ));
                    }
                }
                self.plan.source_nodes.push((bus, slot));
                self.sources.push(model);
            }
        }
    }
}
