fn main() -> std::process::ExitCode {
    mls::mls()
}
