//! The estimator and its error bars, against simulated truths and reference cases.

mod api;
mod bad_data;
mod error_bars;
mod exact;
mod hard_input;
mod jacobian;
mod reference;
mod relaxation;
mod relaxation_psd;
mod series;
mod support;
mod three_phase;
