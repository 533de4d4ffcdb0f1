//! The built-in IEEE 34-node feeder, and the metering scenarios on it.
//!
//! ```
//! use feederscope::feeders::{self, Scenario};
//!
//! let grid = feeders::ieee34();
//! let metering = Scenario::C.metering(&grid)?;
//! assert_eq!(metering.unmetered().count(), 3);
//! # Ok::<(), feederscope::Error>(())
//! ```

mod ieee34;
mod scenario;

pub use ieee34::ieee34;
pub use scenario::Scenario;
