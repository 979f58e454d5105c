//! The `dbnet` command.

fn main() -> std::process::ExitCode {
    dbnet::command_line()
}
