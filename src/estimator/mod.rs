//! The estimator and its results.
