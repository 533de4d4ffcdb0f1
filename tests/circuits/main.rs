//! OpenDSS circuits, and the power flow.

mod coverage;
mod power_flow;
mod scripts;
mod solutions;
mod support;
