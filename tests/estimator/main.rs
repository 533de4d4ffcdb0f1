//! The estimator and its error bars, against simulated truths and reference cases.

mod api;
mod bad_data;
mod error_bars;
mod exact;
mod false_solutions;
mod hard_input;
mod intervals;
mod jacobian;
mod reference;
mod relaxation;
mod relaxation_psd;
mod series;
mod support;
mod three_phase;
