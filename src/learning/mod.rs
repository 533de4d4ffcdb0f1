//! Learning a feeder from its history, and auditing its records.
