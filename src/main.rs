#[global_allocator]
static ALLOCATOR: slog_rt::allocator::Allocator = slog_rt::allocator::Allocator;

fn main() -> std::process::ExitCode {
    slog_jit::command::main(std::env::args_os()).into()
}
