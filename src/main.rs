fn main() -> std::process::ExitCode {
    slog_jit::command::main()
}
