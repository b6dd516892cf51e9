fn main() -> std::process::ExitCode {
    countersign::run()
}
