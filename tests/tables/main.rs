//! Tables of readings, meter exports and results.

mod as_saved;
mod exports;
mod exports_round_trip;
mod fuzz;
mod readings;
mod results;
mod times;
