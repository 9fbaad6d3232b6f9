fn main() -> std::process::ExitCode {
    mls::odef()
}
