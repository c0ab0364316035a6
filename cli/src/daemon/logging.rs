//! Where the daemon's log goes.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::{MakeWriter, layer};
use tracing_subscriber::prelude::*;

use super::MountOptions;
use crate::text::shown;

/// Sends `tracing` events, and panics, to the log file if there is one, else to standard error in
/// the foreground and to syslog otherwise.
pub(super) fn start(options: &MountOptions, point: &Path, foreground: bool) -> Result<()> {
    let format = layer().with_target(false).log_internal_errors(false);
    let format = match &options.log_file {
        Some(path) => format
            .with_writer(open_log(path, point).with_context(|| format!("cannot log to {}", shown(path)))?)
            .boxed(),
        None if foreground => format.with_writer(io::stderr).boxed(),
        None => format.without_time().with_level(false).with_writer(Syslog::new("/dev/log".into())?).boxed(),
    };
    // A program that embeds Loris may have set up its own subscriber, which then stays.
    let _ = tracing_subscriber::registry().with(format).with(options.log_level).try_init();
    std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
    Ok(())
}

/// `point` is the real path of the mount point.
fn open_log(path: &Path, point: &Path) -> Result<File> {
    // Opened now, the file would be hidden by the mount, and every line would seem to be lost.
    let identity = |path: &Path| path.metadata().ok().map(|found| (found.dev(), found.ino()));
    let is_inside =
        crate::mounts::resolve(path)?.ancestors().any(|folder| identity(folder) == identity(point));
    ensure!(!is_inside, "it is inside the mount; name a file elsewhere");
    let is_block_device = path.metadata().is_ok_and(|found| found.file_type().is_block_device());
    ensure!(!is_block_device && crate::devices::identify(path).is_none(), "it is a device; name a file");
    Ok(File::options().create(true).append(true).open(path)?)
}

/// The system's log. Events are dropped while it is absent or behind: it may be on this pool.
struct Syslog {
    socket: UnixDatagram,
    path: PathBuf,
}

impl Syslog {
    fn new(path: PathBuf) -> io::Result<Self> {
        let socket = UnixDatagram::unbound()?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, path })
    }
}

struct Entry<'a> {
    log: &'a Syslog,
    severity: u8,
}

impl<'a> MakeWriter<'a> for Syslog {
    type Writer = Entry<'a>;

    fn make_writer(&'a self) -> Entry<'a> {
        Entry { log: self, severity: 6 }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Entry<'a> {
        let severity = match *event.level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        Entry { log: self, severity }
    }
}

impl Write for Entry<'_> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        const DAEMON_FACILITY: u8 = 3 << 3;
        let text = shown(String::from_utf8_lossy(event).trim());
        let line = format!("<{}>loris[{}]: {text}", DAEMON_FACILITY | self.severity, std::process::id());
        let _ = self.log.socket.send_to(line.as_bytes(), &self.log.path);
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_one_datagram_with_its_severity() {
        let folder = tempfile::tempdir().unwrap();
        let server = UnixDatagram::bind(folder.path().join("log")).unwrap();
        let log = Syslog::new(folder.path().join("log")).unwrap();
        let format = layer().without_time().with_level(false).with_target(false).with_writer(log);
        tracing::subscriber::with_default(tracing_subscriber::registry().with(format), || {
            tracing::warn!("two\nlines");
        });
        let mut buffer = [0; 100];
        let length = server.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..length], *format!("<28>loris[{}]: two\\x0alines", std::process::id()).as_bytes());
    }
}
