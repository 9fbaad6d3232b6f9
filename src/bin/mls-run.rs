fn main() -> std::process::ExitCode {
    mls::mls_run()
}
