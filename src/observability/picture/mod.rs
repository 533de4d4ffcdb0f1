//! A single-line diagram of the feeder, with its roles, paths and dark regions.

mod drawing;
pub(super) mod layout;
