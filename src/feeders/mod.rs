//! Built-in test feeders.
