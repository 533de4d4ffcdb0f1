//! `feederscope reproduce` as a program of its own. Its code is in `cli/src`.

fn main() -> std::process::ExitCode {
    feederscope_cli::REPRODUCE.main()
}
