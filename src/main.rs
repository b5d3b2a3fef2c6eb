//! The `batchfs` command.

fn main() -> std::process::ExitCode {
    batchfs::run_command_line()
}
