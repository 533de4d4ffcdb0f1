//! The semidefinite relaxation as typed data.
