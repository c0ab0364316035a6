//! `status`, `top`, metrics, `record` and progress bars.

use std::io::Write;
use std::net::TcpStream;
use std::process::Stdio;

use loris_traces::{Format, Operation, Trace};
use rustix::process::Signal;

use crate::disks::Batch;
use crate::fixture::{LORIS, MIB, Pool, Process, eventually, has, refuse, succeed};

/// A terminal of a tmux server of the test's own.
struct Terminal<'a>(&'a Pool);

impl<'a> Terminal<'a> {
    fn run(pool: &'a Pool, line: &str) -> Self {
        let script =
            format!("echo before; {LORIS} {line}; echo exit $?; stty -a | grep -o -- '-*icanon'; read line");
        succeed(pool.command("tmux", "-S tmux -f /dev/null new-session -d -x 100 -y 20 sh -c").arg(script));
        Self(pool)
    }

    fn tmux(&self, line: &str) -> String {
        succeed(&mut self.0.command("tmux", &format!("-S tmux {line}")))
    }

    #[track_caller]
    fn await_text(&self, text: &str) -> String {
        let mut screen = String::new();
        eventually(text, || {
            screen = self.tmux("capture-pane -p");
            screen.contains(text)
        });
        screen
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("tmux", "-S tmux kill-server").output();
    }
}

#[test]
fn top_shows_the_hottest_file_and_gives_the_terminal_back() {
    let Some(pool) = Pool::mounted("").filter(|_| has("tmux")) else { return };
    let files = Batch::write(&pool, "popular", 1, MIB);
    pool.remount();
    let terminal = Terminal::run(&pool, "top mnt --interval 100ms");
    terminal.await_text("HOTTEST FILES");
    files.verify(&pool);
    assert!(!terminal.await_text("popular/0").contains("before"));
    terminal.tmux("resize-window -x 30 -y 4");
    eventually("it fits the small window", || {
        terminal.tmux("capture-pane -p").starts_with(&pool.root().to_str().unwrap()[..9])
    });
    terminal.tmux("send-keys q");
    assert!(terminal.await_text("icanon").starts_with("before\nexit 0\nicanon"));

    pool.remount();
    files.verify(&pool);
    let sample = pool.json("top . --count 1 --interval 100ms");
    assert_eq!(sample["hottest"][0]["path"], files.path(&pool, 0).to_str().unwrap());
}

#[test]
fn a_check_that_is_set_up_wrongly_is_unknown_and_is_told_where_the_pool_is() {
    let Some(pool) = Pool::mounted("") else { return };
    for (line, code) in
        [("status mnt", 0), ("status --help", 0), ("status", 3), ("status mnt --jsno", 3), ("status .", 3)]
    {
        assert_eq!(pool.outside(line).output().unwrap().status.code(), Some(code), "{line}");
    }
    for line in ["status .", "umount ."] {
        refuse(&mut pool.outside(line), &[pool.root().to_str().unwrap()]);
    }
}

#[test]
fn new_data_is_either_unwritten_or_at_risk() {
    let Some(pool) = Pool::mounted("ssd-only") else { return };
    Batch::write(&pool, "new", 1, MIB);
    let shown = pool.ok("status .");
    assert!(shown.contains("Unwritten") || !shown.contains("At risk    0 B"), "{shown}");
    pool.remount();
    let shown = pool.ok("status .");
    assert!(!shown.contains("Unwritten") && shown.contains("At risk    1.0 MiB"), "{shown}");
}

#[test]
fn a_bar_is_drawn_on_a_terminal_alone() {
    let Some(pool) = Pool::mounted("hdd-only").filter(|_| has("tmux")) else { return };
    Batch::write(&pool, "files", 8, MIB);
    pool.remount();
    let piped = pool.outside("scrub mnt --rate 16M").output().unwrap();
    assert!(piped.status.success() && piped.stderr.is_empty(), "{piped:?}");
    let terminal = Terminal::run(&pool, "scrub mnt --rate 256K");
    terminal.await_text("Scrubbing [");
    terminal.tmux("send-keys C-c");
}

#[test]
fn metrics_are_served_on_loopback_when_asked_for() {
    let Some(pool) = Pool::mounted("") else { return };
    assert!(pool.json("status .")["metrics"].is_null());
    pool.unmount();
    pool.mount("metrics=0");
    let status = pool.json("status .");
    let address = status["metrics"].as_str().unwrap();
    assert!(address.starts_with("127.0.0.1:"));
    let get = |path: &str| {
        let mut stream = TcpStream::connect(address).unwrap();
        write!(stream, "GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    let (id, capacity) = (&status["pool"], &status["tiers"][0]["capacity_bytes"]);
    let line = format!("\nloris_tier_capacity_bytes{{pool={id},tier=\"ssd\"}} {capacity}\n");
    let page = get("/metrics");
    assert!(page.starts_with("HTTP/1.1 200") && page.contains(&line), "{page}");
    assert!(get("/other").starts_with("HTTP/1.1 404"));
    assert!(pool.ok("status . --prometheus").contains(&line));
}

#[test]
fn a_recording_holds_the_requests_and_no_names() {
    let Some(pool) = Pool::mounted("") else { return };
    let read = Batch::write(&pool, "confidential", 2, MIB);
    pool.remount();
    refuse(&mut pool.outside("record mnt -o mnt/trace"), &["pool that it records"]);
    refuse(&mut pool.outside("record mnt -o hdd.img"), &["member of a pool"]);
    let mut recorder = Process(pool.outside("record mnt -o trace").stdout(Stdio::null()).spawn().unwrap());
    eventually("it records", || pool.beside("trace").metadata().is_ok_and(|trace| trace.len() > 0));
    refuse(&mut pool.outside("record mnt -o trace"), &["recorded already"]);
    read.verify(&pool);
    Batch::write(&pool, "written", 1, MIB);
    recorder.signal(Signal::INT);
    assert!(recorder.wait().success());

    let requests: Vec<_> =
        Trace::open(&pool.beside("trace"), &Format::Detect).unwrap().map(Result::unwrap).collect();
    let bytes = |operation| {
        requests.iter().filter(|one| one.operation == operation).map(|one| one.length).sum::<u64>()
    };
    assert_eq!([Operation::Read, Operation::Write].map(bytes), [2 * MIB, MIB]);
    assert!(!String::from_utf8_lossy(&std::fs::read(pool.beside("trace")).unwrap()).contains("confidential"));
    assert_eq!(
        pool.json("record . -o ../idle --duration 0s"),
        serde_json::json!({"requests": 0, "dropped": 0})
    );
}
