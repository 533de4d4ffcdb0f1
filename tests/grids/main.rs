//! Grid models, their power flows, and the readers of grid files.

mod faults;
mod feeders;
mod fuzz;
mod generators;
mod matpower;
mod pandapower;
mod pgm;
mod pgm_peer;
mod pgm_validation;
