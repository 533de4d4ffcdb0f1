//! The `feederscope` command.

fn main() -> std::process::ExitCode {
    feederscope_cli::main()
}
