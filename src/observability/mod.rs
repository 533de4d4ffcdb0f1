//! What a metering determines, and how well, before any reading is taken.

mod check;
mod criterion;
mod exact;
pub(crate) mod flow;
mod operating;
pub(crate) mod options;
mod outlook;
mod picture;
mod precision;
mod report;
pub(crate) mod roles;
mod verdict;

pub(crate) use check::deficiency;
pub use check::{Caveat, Observability};
pub use criterion::{Bottleneck, PathCriterion, RoleCounts};
pub use options::ObservabilityOptions;
#[allow(unused_imports)]
pub(crate) use picture::layout::Layout as FeederLayout;
pub use precision::Precision;
pub use roles::Role;
pub use verdict::{CriticalSensor, DarkGroup, Determined};
