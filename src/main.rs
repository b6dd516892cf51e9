/// The system's allocator takes a sixth of a call's time, and gives a large message's pages back only to fault them in
/// for the next.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    countersign::run()
}
