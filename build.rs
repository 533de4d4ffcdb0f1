//! Links the system's OpenBLAS, whose LAPACK routines Clarabel's PSD cones call.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var_os("CARGO_FEATURE_PSD").is_some() {
        println!("cargo::rustc-link-lib=openblas");
    }
}
