#[global_allocator]
static ALLOCATOR: slog_rt::allocator::HugePages = slog_rt::allocator::HugePages;

fn main() -> std::process::ExitCode {
    slog_jit::command::main(std::env::args_os()).into()
}
