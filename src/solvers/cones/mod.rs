//! Solves the relaxation with Clarabel.
