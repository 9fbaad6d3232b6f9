//! What the relay costs, beside the same client run natively against the same server on the loopback.
//!
//! `cargo bench --bench net -- [--rounds N]`

mod common;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Instant;

use clap::{Parser, ValueEnum};
use common::{Bench, header, median, row};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

const BUFFER: usize = 128 << 10;
const BULK_BUFFERS: usize = 8192;
const CONNECTIONS: usize = 1000;
const SESSION: [&str; 5] = ["mls-run", "--level", "2", "--net", "--"];

#[derive(Clone, Copy, ValueEnum)]
enum Workload {
    Download,
    Upload,
    Connect,
    Hold,
}

#[derive(Parser)]
struct Arguments {
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Be the client, and print the milliseconds that it took
    #[arg(long, hide = true, requires = "port")]
    client: Option<Workload>,
    #[arg(long, hide = true)]
    port: Option<u16>,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn send_bulk(stream: &mut TcpStream) {
    let buffer = vec![b'x'; BUFFER];
    (0..BULK_BUFFERS).for_each(|_| stream.write_all(&buffer).unwrap());
}

fn receive_bulk(stream: &mut TcpStream) {
    let mut buffer = vec![0; BUFFER];
    (0..BULK_BUFFERS).for_each(|_| stream.read_exact(&mut buffer).unwrap());
}

/// A client's first byte is its workload. Each is answered with a byte, once that is done.
fn serve(listener: TcpListener) {
    let mut held = Vec::new();
    for mut stream in listener.incoming().flatten() {
        let mut request = [0];
        stream.read_exact(&mut request).unwrap();
        let workload = Workload::value_variants()[usize::from(request[0])];
        match workload {
            Workload::Download => send_bulk(&mut stream),
            Workload::Upload => receive_bulk(&mut stream),
            Workload::Connect | Workload::Hold => {}
        }
        stream.write_all(b".").unwrap();
        held.extend(matches!(workload, Workload::Hold).then_some(stream));
    }
}

fn client(workload: Workload, port: u16) -> Vec<TcpStream> {
    let exchange = || {
        let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.write_all(&[workload as u8]).unwrap();
        match workload {
            Workload::Download => receive_bulk(&mut stream),
            Workload::Upload => send_bulk(&mut stream),
            Workload::Connect | Workload::Hold => {}
        }
        stream.read_exact(&mut [0]).unwrap();
        stream
    };
    match workload {
        Workload::Download | Workload::Upload => vec![exchange()],
        Workload::Connect => (0..CONNECTIONS).map(|_| exchange()).filter(|_| false).collect(),
        Workload::Hold => (0..CONNECTIONS).map(|_| exchange()).collect(),
    }
}

fn main() {
    let limit = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: limit, maximum: limit }).unwrap();
    let arguments = Arguments::parse();
    if let Some((workload, port)) = arguments.client.zip(arguments.port) {
        let began = Instant::now();
        let _open = client(workload, port);
        return println!("{}", began.elapsed().as_secs_f64() * 1e3);
    }
    let (bench, listener) = (Bench::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(|| serve(listener));
    let program = std::env::current_exe().unwrap();
    bench.run(&format!("cp '{}' client; echo 'hosts.\"localhost:{port}\" = 2' >>.mls/policy.toml", program.display()));
    let script = |workload| format!("./client --client {workload} --port {port}");
    let time = |runner: &[&str], workload| -> f64 {
        let output = bench.command(runner, &script(workload)).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().parse().unwrap()
    };

    header(&["On the loopback", "Native, ms", "Relayed, ms", "Ratio", "Difference, ms"]);
    for (workload, title, count) in [
        ("download", "1 GiB down", 1),
        ("upload", "1 GiB up", 1),
        ("connect", "A new connection, with a byte each way", CONNECTIONS),
    ] {
        let rounds = (0..arguments.rounds).map(|_| (time(&[], workload), time(&SESSION, workload)));
        let (native, relayed) = rounds.unzip();
        let [native, relayed] = [native, relayed].map(|times| median(times) / count as f64);
        let figures = [native, relayed, relayed / native, relayed - native];
        row(&[vec![title.to_owned()], figures.map(|it| format!("{it:.*}", if it < 10.0 { 2 } else { 0 })).into()]
            .concat());
    }

    println!();
    header(&["Open connections", "Supervisor, MB"]);
    let mut session = bench.session_of(&SESSION);
    session.time(&script("connect"));
    row(&["1".to_owned(), format!("{:.1}", session.peak_memory())]);
    session.time(&script("hold"));
    row(&[CONNECTIONS.to_string(), format!("{:.1}", session.peak_memory())]);
}
