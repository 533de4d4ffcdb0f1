//! What is read where, the readings themselves, and what is assumed of the loads that nobody reads.

mod accuracy;
mod layout;
pub(crate) mod meter;
mod reading;
mod sensor;
mod tolerances;
pub(crate) mod unmetered;

pub use accuracy::Accuracy;
pub use layout::{Metering, MeteringBuilder};
pub(crate) use layout::{ports_of, slots};
pub use reading::{Reading, Snapshot};
pub use sensor::{Quantity, Sensor, Site};
pub use tolerances::Tolerances;
pub use unmetered::UnmeteredLoad;
