//! The statistics of the loads, as far as their own meters and their peers' show them.

mod customers;
mod habit;
mod profile;
mod statistics;

pub(super) use customers::{Customer, Described, Loads};

pub(super) use profile::{SUN, Shape, TERMS};
pub(super) use statistics::{Guess, mean};
