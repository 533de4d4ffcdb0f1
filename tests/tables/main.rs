//! Tables of readings, meter exports and results.

mod as_saved;
mod branches;
mod exports;
mod exports_round_trip;
mod fuzz;
mod intervals;
mod layouts;
mod portals;
mod readings;
mod results;
mod stream;
mod support;
mod times;
mod workbooks;
