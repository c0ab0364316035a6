//! The daemon's socket, when its clients misbehave.

use std::io::{Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::process::Stdio;

use crate::fixture::{LORIS, NOBODY, Pool, Process, eventually, has, is_root, skip, succeed};

fn address(pool: &Pool) -> SocketAddr {
    let prefix = format!("loris/{}/", pool.json("status .")["pool"].as_str().unwrap());
    let sockets = String::from_utf8_lossy(&std::fs::read("/proc/net/unix").unwrap()).into_owned();
    let name = sockets.split(['@', '\n']).find(|name| name.starts_with(&prefix)).unwrap();
    SocketAddr::from_abstract_name(name).unwrap()
}

fn next_message(mut stream: &UnixStream) -> String {
    let mut length = [0; 4];
    stream.read_exact(&mut length).unwrap();
    std::io::read_to_string(stream.take(u32::from_le_bytes(length).into())).unwrap()
}

fn connect(address: &SocketAddr) -> UnixStream {
    let stream = UnixStream::connect_addr(address).unwrap();
    assert!(next_message(&stream).contains("version"));
    stream
}

#[test]
fn a_bad_request_gets_an_error_and_harms_nothing() {
    let Some(pool) = Pool::mounted("") else { return };
    let address = address(&pool);
    for (request, answer) in [
        (&b"\xff\xff\xff\xff"[..], "over the limit"),
        (b"\x03\0\0\0{{{", "cannot read"),
        (b"\x07\0\0\0\"Unpin\"", "names no file"),
    ] {
        let mut stream = connect(&address);
        stream.write_all(request).unwrap();
        let message = next_message(&stream);
        assert!(message.contains(answer), "{message}");
    }
    assert_eq!(pool.json("status .")["health"], "healthy");
}

#[test]
fn a_client_that_is_slow_to_ask_still_learns_how_the_unmount_went() {
    let Some(pool) = Pool::formatted("") else { return };
    let mut daemon = pool.mount_in_foreground("");
    let mut stream = connect(&address(&pool));
    stream.write_all(b"\x0c\0\0\0\"Unmounting\"").unwrap();
    assert_eq!(next_message(&stream), r#"{"Done":null}"#);
    pool.unmount();
    assert!(daemon.wait().success());
    assert_eq!(next_message(&stream), r#"{"Done":null}"#);
}

#[test]
fn connections_are_bounded_and_idle_ones_do_not_hold_up_an_unmount() {
    let Some(pool) = Pool::mounted("") else { return };
    let address = address(&pool);
    let mut idle: Vec<_> = (0..70).map(|_| connect(&address)).collect();
    // An earlier command may have given up its place only after those were refused.
    eventually("a command is refused", || {
        idle.push(connect(&address));
        let output = pool.outside("status mnt").output().unwrap();
        String::from_utf8_lossy(&output.stderr).contains("serving 64 commands")
    });
    idle.truncate(10);
    eventually("there is room again", || pool.outside("status mnt").output().unwrap().status.success());
    pool.unmount_and_check();
}

#[test]
fn a_command_reaches_a_daemon_whose_process_it_cannot_see() {
    let Some(pool) = Pool::mounted("").filter(|_| is_root() && has("unshare")) else { return };
    if !pool.command("unshare", "--pid --fork true").status().unwrap().success() {
        skip::<()>("it needs PID namespaces");
        return;
    }
    let contained =
        |line: &str| succeed(pool.command("unshare", "--pid --fork").arg(LORIS).args(line.split(' ')));
    assert!(contained("status mnt").contains("healthy"));
    contained("umount mnt");
    assert!(!pool.is_mounted());
}

#[test]
fn another_user_who_poses_as_the_daemon_is_not_waited_for() {
    let Some(pool) = Pool::mounted("").filter(|_| is_root()) else { return };
    let name = String::from_utf8(address(&pool).as_abstract_name().unwrap().to_vec()).unwrap();
    let name =
        SocketAddr::from_abstract_name(format!("{}/0", name.rsplit_once('/').unwrap().0) + &"0".repeat(15));
    // The kernel notes the user of the thread that listens, and this call changes one thread's alone.
    let listener = std::thread::spawn(|| {
        rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(NOBODY)).unwrap();
        UnixListener::bind_addr(&name.unwrap()).unwrap()
    });
    let listener = listener.join().unwrap();
    // Believed, this would have a command wait for the devices for ten minutes.
    std::thread::spawn(move || {
        let hello = br#"{"version":2,"closing":true}"#;
        for mut stream in listener.incoming().flatten() {
            let _ = stream.write_all(&[&(hello.len() as u32).to_le_bytes()[..], hello].concat());
        }
    });
    let mut check = Process(pool.outside("check ssd.img").stderr(Stdio::null()).spawn().unwrap());
    assert!(!check.wait().success());
    pool.unmount_and_check();
}
