//! Seeded feeders, profiles and noisy readings.
