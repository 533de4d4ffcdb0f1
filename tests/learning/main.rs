//! The simulator, learning from a history, and the audit of records.

mod audit;
mod calibration;
mod learner;
mod model;
mod reference;
mod simulate;
mod support;
