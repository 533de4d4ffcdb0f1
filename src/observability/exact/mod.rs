//! The rank and the null spaces of a window's Jacobian, computed without rounding.
//!
//! The Jacobian is a rational function of the state, so its rank at a random state over a large prime field is,
//! almost surely, the rank that it has at nearly every real state.

mod columns;
mod critical;
mod echelon;
mod field;
mod figures;
mod groups;
mod point;
mod problem;
mod support;
mod tape;
#[cfg(test)]
mod tests;

pub(super) use figures::Lines;
pub(super) use groups::Cluster;
pub(super) use point::Injections;
pub(super) use problem::{Direction, Problem};
