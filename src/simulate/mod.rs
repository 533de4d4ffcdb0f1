//! Seeded feeders, load and solar profiles, and noisy readings: problems whose truth is known.
//!
//! The same seed gives the same result.
//!
//! ```
//! use feederscope::{Accuracy, Metering, simulate::{RandomFeeder, Simulation}};
//!
//! let grid = RandomFeeder::new(50).seed(1).build()?;
//! let metering = Metering::builder(&grid).metered([20, 49]).unmetered([30]).build()?;
//! let meters = Accuracy::exact().voltage_percent(0.1).power_percent(0.5);
//! let run = Simulation::new(&metering).snapshots(15).accuracy(meters).seed(2).run()?;
//! assert_eq!(run.snapshots.len(), 15);
//! println!("{}", run.truth[0].load(30)?);
//! # Ok::<(), feederscope::Error>(())
//! ```

mod allocation;
mod feeder;
mod history;
mod noise;
mod profile;
mod random;
mod run;

pub use allocation::load_allocation;
pub use feeder::{RandomFeeder, Shape};
pub use history::{Fault, History};
pub use noise::readings;
pub use profile::{load_profile, solar_profile};
pub use run::{Run, Simulation};
