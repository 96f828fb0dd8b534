use std::process::ExitCode;

/// It reuses freed memory, in huge pages. A rewrite frees and allocates a column's worth at every step.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    lakepress::main()
}
