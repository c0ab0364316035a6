//! The table of commands.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use loris_logical::plugin::Registry;

use crate::commands::*;

const EXAMPLES: &str = "\
Examples:
  loris up pool
  loris format --ssd /dev/nvme0n1 --hdd /dev/sda --hdd /dev/sdb
  loris mount /dev/nvme0n1 /mnt/pool

Sizes read as 64M, 64MiB or 1.5g, and times as 80s or 5m.";

/// A file system that pools SSDs and HDDs and keeps data where it does most good
#[derive(Parser)]
#[command(name = "loris", bin_name = "loris", version, after_help = EXAMPLES, max_term_width = 110)]
pub(crate) enum Command {
    Up(up::Args),
    Format(format::Args),
    Mount(mount::Args),
    #[command(alias = "unmount")]
    Umount(umount::Args),
    Status(status::Args),
    Top(top::Args),
    Where(locate::Args),
    Move(steer::MoveArgs),
    Pin(steer::PinArgs),
    Unpin(steer::UnpinArgs),
    Policy(policy::Args),
    Redundancy(redundancy::Args),
    Volume(volume::Args),
    Clone(clone::Args),
    Device(device::Args),
    Scrub(scrub::Args),
    Check(check::Args),
    Rescue(rescue::Args),
    Compare(Box<compare::Args>),
    Record(record::Args),
    Advise(Box<advise::Args>),
    Completions(manual::CompletionsArgs),
    Manpages(manual::ManpagesArgs),
}

impl Command {
    fn run(self, registry: &Registry) -> anyhow::Result<ExitCode> {
        match self {
            Self::Up(args) => up::run(args, registry),
            Self::Format(args) => format::run(args, registry),
            Self::Mount(args) => mount::run(args, registry),
            Self::Umount(args) => umount::run(args),
            Self::Status(args) => return Ok(status::run(args)),
            Self::Top(args) => top::run(args),
            Self::Where(args) => locate::run(args),
            Self::Move(args) => steer::run_move(args),
            Self::Pin(args) => steer::run_pin(args),
            Self::Unpin(args) => steer::run_unpin(args),
            Self::Policy(args) => policy::run(args, registry),
            Self::Redundancy(args) => redundancy::run(args),
            Self::Volume(args) => volume::run(args),
            Self::Clone(args) => clone::run(args),
            Self::Device(args) => device::run(args),
            Self::Scrub(args) => scrub::run(args),
            Self::Check(args) => check::run(args, registry),
            Self::Rescue(args) => rescue::run(args, registry),
            Self::Compare(args) => compare::run(*args, registry),
            Self::Record(args) => record::run(args),
            Self::Advise(args) => advise::run(*args, registry),
            Self::Completions(args) => manual::run_completions(args),
            Self::Manpages(args) => manual::run_manpages(args),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

/// Runs the command that `arguments` name, the first of which is the program.
pub(crate) fn run(arguments: Vec<OsString>, registry: &Registry) -> anyhow::Result<ExitCode> {
    match arguments.split_first() {
        Some((program, rest)) if is_helper_of("umount.", program) => umount_helper::run(rest),
        _ => parse(arguments).run(registry),
    }
}

fn is_helper_of(prefix: &str, program: &OsStr) -> bool {
    Path::new(program).file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(prefix.as_bytes()))
}

/// Reads the arguments, or exits with the usage.
fn parse(mut arguments: Vec<OsString>) -> Command {
    if is_from_mount(&arguments) {
        arguments.insert(1, "mount".into());
    }
    Command::try_parse_from(&arguments).unwrap_or_else(|error| {
        // A monitoring system would read the usual 2 as a damaged pool.
        if error.use_stderr() && arguments.get(1).is_some_and(|command| command == "status") {
            let _ = error.print();
            std::process::exit(status::EXIT_UNKNOWN.into());
        }
        error.exit()
    })
}

/// For `-t fuse.loris`, `mount` runs `mount.fuse.loris SOURCE DIR -o OPTIONS` if that link is
/// installed. Otherwise it runs FUSE's own helper, which runs `loris` with those arguments.
fn is_from_mount(arguments: &[OsString]) -> bool {
    match arguments {
        [program, ..] if is_helper_of("mount.", program) => true,
        [_, source, point, flag, _] if flag == "-o" && Path::new(point).is_absolute() => {
            let is_id = source.len() == 32 && source.as_encoded_bytes().iter().all(u8::is_ascii_hexdigit);
            Command::command().find_subcommand(source).is_none() && (is_id || Path::new(source).is_absolute())
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check_examples(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let examples: Vec<_> = help.lines().filter(|line| line.starts_with("  loris ")).collect();
        assert!(!examples.is_empty(), "`{}` has no example", command.get_name());
        assert!(command.get_about().is_some(), "`{}` has no summary", command.get_name());
        for example in examples {
            let words = example.split_whitespace().take_while(|word| !["#", ">", "|"].contains(word));
            let parsed = Command::try_parse_from(words.map(|word| word.trim_matches('\'')));
            assert!(parsed.is_ok(), "{example}: {}", parsed.err().unwrap());
        }
        command.get_subcommands().for_each(check_examples);
    }

    #[test]
    fn every_help_has_an_example_that_parses() {
        Command::command().debug_assert();
        check_examples(&Command::command());
    }

    #[test]
    fn both_of_mounts_spellings_are_known_and_a_typing_error_is_not_one() {
        let known = |line: &str| is_from_mount(&line.split(' ').map(Into::into).collect::<Vec<_>>());
        assert!(known("/sbin/mount.fuse.loris a.img /mnt -n -o rw -t fuse.loris"));
        assert!(known("loris /dev/sda /mnt -o rw,dev,suid"));
        assert!(!known("loris record /mnt -o trace") && !known("loris recrod /mnt -o trace"));
    }
}
