//! Mount options.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use loris_interface::parse_size;
use loris_naming::fuse;
use rustix::mount::MountFlags;
use tracing::level_filters::LevelFilter;

use super::memory::CACHE_BYTES_MIN;
use super::quiet::QuietHours;

const METRICS_PORT_DEFAULT: u16 = 9567;
const THREADS_MAX: usize = 256;

/// The options, as `--help` explains them.
pub(crate) const HELP: &str = "\
Mount options:
  allow_other          let all users in, subject to the files' permissions
  ro                   write nothing to the devices
  degraded             mount although members are missing
  nolog                open the last checkpoint, giving up the intent log
  nofail               it is no error if nothing that is named exists
  noscan               use only the devices named, and look for no others
  reclaim=DEV          erase what has been put on a former member, and use it
  cache=SIZE           memory for the page cache (256M, less if memory is short)
  statistics=SIZE      memory for the policies' access statistics (64M)
  metadata_lag=TIME    how far the slowest tier's metadata may lag (15m)
  move_rate=SIZE       the most that policies move in a second (no limit)
  quiet=HH:MM-HH:MM    local hours in which policies move nothing; repeats
  metrics[=[IP:]PORT]  serve Prometheus metrics at /metrics (127.0.0.1:9567)
  threads=N            threads that serve the kernel (24, fewer if memory is short)
  check_opens          in a snapshot, refuse the open, not just the write
  on_event=PATH        run this program when health changes, with JSON as input
  log=FILE             append the log to FILE (else syslog, or stderr)
  log_level=LEVEL      off, error, warn, info, debug or trace (info)
  noatime, relatime, strictatime, nodiratime, nosuid, nodev, noexec
  sync, dirsync        as for any file system; defaults, x-* and such pass";

/// Options that the kernel enforces: the name that sets each, and the one that clears it.
pub(super) const KERNEL_FLAGS: [(&str, &str, MountFlags); 8] = [
    ("ro", "rw", MountFlags::RDONLY),
    ("nosuid", "suid", MountFlags::NOSUID),
    ("nodev", "dev", MountFlags::NODEV),
    ("noexec", "exec", MountFlags::NOEXEC),
    ("noatime", "atime", MountFlags::NOATIME),
    ("nodiratime", "diratime", MountFlags::NODIRATIME),
    ("sync", "async", MountFlags::SYNCHRONOUS),
    ("dirsync", "nodirsync", MountFlags::DIRSYNC),
];

/// Options that are meant for `mount` or systemd, or that ask for what is so anyway.
const IGNORED: &str = "defaults auto noauto _netdev user nouser users owner group \
                       default_permissions lazytime nolazytime acl user_xattr";

/// What `-o` asked for.
#[derive(Clone, Debug)]
pub(crate) struct MountOptions {
    pub(crate) flags: MountFlags,
    pub(crate) allow_other: bool,
    pub(crate) degraded: bool,
    pub(crate) skip_log: bool,
    pub(crate) scan: bool,
    pub(crate) may_be_absent: bool,
    pub(crate) reclaim: Vec<PathBuf>,
    pub(crate) cache_bytes: Option<u64>,
    pub(crate) statistics_bytes_max: Option<u64>,
    pub(crate) metadata_lag_max: Option<Duration>,
    pub(crate) move_bytes_per_s: Option<u64>,
    pub(crate) quiet: Vec<QuietHours>,
    pub(crate) metrics: Option<SocketAddr>,
    pub(crate) threads: Option<usize>,
    pub(crate) fuse: fuse::Options,
    pub(crate) on_event: Option<PathBuf>,
    /// `mount` has named a user other than root as the one who asked.
    pub(crate) is_for_user: bool,
    pub(crate) log_file: Option<PathBuf>,
    pub(crate) log_level: LevelFilter,
}

impl MountOptions {
    /// Reads comma-separated lists. Of two options that disagree, the later wins.
    pub(crate) fn parse(lists: &[String]) -> Result<Self> {
        let mut options = Self {
            flags: MountFlags::empty(),
            allow_other: false,
            degraded: false,
            skip_log: false,
            scan: true,
            may_be_absent: false,
            reclaim: Vec::new(),
            cache_bytes: None,
            statistics_bytes_max: None,
            metadata_lag_max: None,
            move_bytes_per_s: None,
            quiet: Vec::new(),
            metrics: None,
            threads: None,
            fuse: fuse::Options::default(),
            on_event: None,
            is_for_user: false,
            log_file: None,
            log_level: LevelFilter::INFO,
        };
        for option in lists.iter().flat_map(|list| list.split(',')).filter(|option| !option.is_empty()) {
            options.apply(option).with_context(|| format!("mount option {option:?}"))?;
        }
        if options.flags.contains(MountFlags::SYNCHRONOUS) {
            options.fuse.synchronous = fuse::Synchronous::Everything;
        } else if options.flags.contains(MountFlags::DIRSYNC) {
            options.fuse.synchronous = fuse::Synchronous::Directories;
        }
        Ok(options)
    }

    pub(crate) fn read_only(&self) -> bool {
        self.flags.contains(MountFlags::RDONLY)
    }

    fn apply(&mut self, option: &str) -> Result<()> {
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)));
        if matches!(option, "noatime" | "relatime" | "strictatime") {
            self.flags.remove(MountFlags::NOATIME | MountFlags::STRICTATIME);
        }
        if let Some(&(set, _, flag)) =
            KERNEL_FLAGS.iter().find(|(set, clear, _)| [*set, *clear].contains(&option))
        {
            self.flags.set(flag, option == set);
            return Ok(());
        }
        match (name, value) {
            ("relatime", None) => {}
            ("strictatime", None) => self.flags.insert(MountFlags::STRICTATIME),
            ("allow_other", None) => self.allow_other = true,
            ("degraded", None) => self.degraded = true,
            ("nolog", None) => self.skip_log = true,
            ("on_event", Some(program)) => self.on_event = Some(std::path::absolute(program)?),
            ("user", Some(user)) => self.is_for_user |= user != "root",
            ("check_opens", None) => self.fuse.check_opens = true,
            ("nofail", None) => self.may_be_absent = true,
            ("noscan", None) => self.scan = false,
            ("reclaim", Some(device)) => self.reclaim.push(std::path::absolute(device)?),
            ("cache", Some(size)) => self.cache_bytes = Some(size_of_at_least(size, CACHE_BYTES_MIN)?),
            ("statistics", Some(size)) => self.statistics_bytes_max = Some(size_of_at_least(size, 1 << 20)?),
            ("move_rate", Some(size)) => self.move_bytes_per_s = Some(parse_rate(size)?),
            ("metadata_lag", Some(time)) => self.metadata_lag_max = Some(parse_time(time)?),
            ("quiet", Some(hours)) => self.quiet.push(hours.parse()?),
            ("metrics", address) => self.metrics = Some(metrics_address(address)?),
            ("threads", Some(count)) => {
                let count = count.parse().ok().filter(|count| (2..=THREADS_MAX).contains(count));
                self.threads =
                    Some(count.with_context(|| format!("write a number from 2 to {THREADS_MAX}"))?);
            }
            ("log", Some(file)) => self.log_file = Some(std::path::absolute(file)?),
            ("log_level", Some(level)) => {
                self.log_level =
                    level.parse().map_err(|_| anyhow!("write off, error, warn, info, debug or trace"))?;
            }
            ("remount", None) => bail!("a pool cannot be remounted: unmount it and mount it again"),
            _ if IGNORED.split(' ').any(|ignored| ignored == name) => {}
            _ if name == "comment" || name.to_ascii_lowercase().starts_with("x-") => {}
            _ => bail!(unknown(name)),
        }
        Ok(())
    }
}

/// What to say of an option that is misspelt, or that lacks or has a value when it should not.
fn unknown(name: &str) -> String {
    let usages = HELP.lines().skip(1).filter_map(|line| line.strip_prefix("  ")?.split("  ").next());
    let usages = usages.flat_map(|usages| usages.split(", ")).filter(|usage| !usage.is_empty());
    let distance =
        |usage: &str| strsim::damerau_levenshtein(usage.split(['=', '[']).next().unwrap_or(usage), name);
    match usages.min_by_key(|usage| distance(usage)).filter(|usage| distance(usage) <= 2) {
        Some(usage) => format!("not understood; did you mean {usage}?"),
        None => "not understood; `loris mount --help` lists the options".to_owned(),
    }
}

fn size_of_at_least(text: &str, bytes_min: u64) -> Result<u64> {
    let bytes = parse_size(text)?;
    ensure!(bytes >= bytes_min, "the least is {}", loris_interface::format_size(bytes_min));
    Ok(bytes)
}

/// Reads bytes per second: `50M` or `50M/s`.
pub(crate) fn parse_rate(text: &str) -> Result<u64> {
    size_of_at_least(text.strip_suffix("/s").unwrap_or(text), 4096)
}

/// Reads `80s`, `5m` or `1h30m`, up to a year.
pub(crate) fn parse_time(text: &str) -> Result<Duration> {
    let time = humantime::parse_duration(text).ok().filter(|time| time.as_secs() <= 366 * 86400);
    time.with_context(|| format!("{text:?} is not a time: write one of up to a year, such as 80s or 5m"))
}

fn metrics_address(text: Option<&str>) -> Result<SocketAddr> {
    match text.map(|text| (text.parse::<u16>(), text)) {
        None => Ok((Ipv4Addr::LOCALHOST, METRICS_PORT_DEFAULT).into()),
        Some((Ok(port), _)) => Ok((Ipv4Addr::LOCALHOST, port).into()),
        Some((_, text)) => text.parse().map_err(|_| anyhow!("write a port, or an IP address and a port")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<MountOptions> {
        MountOptions::parse(&[list.to_owned()])
    }

    #[test]
    fn an_fstab_line_is_understood_and_the_last_word_wins() {
        let options =
            parse("defaults,rw,nofail,x-systemd.automount,nodev,noexec,exec,ro,cache=1.5g").unwrap();
        assert_eq!(options.flags, MountFlags::RDONLY | MountFlags::NODEV);
        assert_eq!(options.cache_bytes, Some(3 << 29));
        assert_eq!(parse("noatime,strictatime").unwrap().flags, MountFlags::STRICTATIME);
        assert_eq!(parse("noatime,relatime").unwrap().flags, MountFlags::empty());
    }

    #[test]
    fn the_log_is_given_up_only_on_request() {
        assert_eq!(["log=file", "ro,nolog"].map(|list| parse(list).unwrap().skip_log), [false, true]);
    }

    #[test]
    fn metrics_are_off_and_then_on_loopback_unless_told_otherwise() {
        let address = |list| parse(list).unwrap().metrics.map(|address| address.to_string());
        assert_eq!(address(""), None);
        assert_eq!(address("metrics").unwrap(), "127.0.0.1:9567");
        assert_eq!(address("metrics=81").unwrap(), "127.0.0.1:81");
        assert_eq!(address("metrics=[::]:81").unwrap(), "[::]:81");
    }

    #[test]
    fn a_wrong_option_gets_the_remedy() {
        for (list, remedy) in [
            ("cahce=1G", "did you mean cache=SIZE?"),
            ("cache", "did you mean cache=SIZE?"),
            ("degraded=1", "did you mean degraded?"),
            ("noexc", "did you mean noexec?"),
            ("on_event", "did you mean on_event=PATH?"),
            ("frobnicate", "lists the options"),
            ("cache=1k", "the least is 4.0 MiB"),
            ("move_rate=0", "the least is"),
            ("threads=0", "from 2 to 256"),
            ("metadata_lag=soon", "such as 80s"),
            ("metrics=70000", "write a port"),
        ] {
            let message = format!("{:#}", parse(list).unwrap_err());
            assert!(message.contains(remedy), "{message}");
        }
    }
}
