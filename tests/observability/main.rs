//! Observability, meter placement and probing.

mod criterion;
mod explain;
mod placement_criterion;
mod placement_precision;
mod placement_rank;
mod placement_support;
mod precision;
mod probing_gain;
mod probing_limits;
mod probing_support;
mod rank;
mod report;
mod support;
