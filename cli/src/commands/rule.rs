//! `loris policy rule`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use loris_interface::{format_size, parse_size};
use loris_logical::Rule;

use crate::control::{Client, Request};
use crate::text::{Output, Table};

const ADD_EXAMPLES: &str = "\
Examples:
  loris policy rule add /mnt/pool hdd-only --name '*.log'
  loris policy rule add /mnt/pool hdd-only --type video --min-size 100M";

/// Give files a policy by their type, name and size, wherever they are in the pool
///
/// The first rule that matches wins, over any inherited policy but not over one set on the file itself.
#[derive(clap::Args)]
#[command(after_help = ADD_EXAMPLES)]
pub(super) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a rule after the others
    #[command(after_help = ADD_EXAMPLES)]
    Add {
        /// Any path in the pool
        dir: PathBuf,
        /// NAME or NAME:key=value,key=value
        policy: String,
        #[command(flatten)]
        conditions: Conditions,
        #[command(flatten)]
        output: Output,
    },
    /// List the rules in order
    #[command(after_help = "Examples:\n  loris policy rule list /mnt/pool")]
    List {
        /// Any path in the pool
        dir: PathBuf,
        #[command(flatten)]
        output: Output,
    },
    /// Remove a rule
    #[command(after_help = "Examples:\n  loris policy rule remove /mnt/pool 2")]
    Remove {
        /// Any path in the pool
        dir: PathBuf,
        /// Its number in the list
        number: usize,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
struct Conditions {
    /// Files with the usual endings of this type; repeats
    #[arg(long = "type", value_name = "TYPE")]
    types: Vec<FileKind>,
    /// Or files whose name matches this pattern of * and ?, in any letter case; repeats
    #[arg(long = "name", value_name = "PATTERN")]
    names: Vec<String>,
    /// Only files of at least this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    min_size: Option<u64>,
    /// Only files of at most this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum FileKind {
    Video,
    Audio,
    Image,
    Archive,
    Document,
    DiskImage,
    Database,
}

impl FileKind {
    fn endings(self) -> &'static str {
        match self {
            Self::Video => "mkv mp4 m4v mov avi webm wmv mpg mpeg m2ts flv vob",
            Self::Audio => "mp3 flac wav ogg opus m4a m4b aac aiff wma",
            Self::Image => "jpg jpeg png gif webp heic avif tif tiff bmp dng cr2 cr3 nef arw",
            Self::Archive => "zip tar gz tgz bz2 xz zst 7z rar lz4",
            Self::Document => "pdf epub doc docx odt xls xlsx ods ppt pptx odp",
            Self::DiskImage => "img iso qcow2 vdi vmdk vhd vhdx",
            Self::Database => "db sqlite sqlite3 ibd mdb",
        }
    }
}

pub(super) fn run(args: Args) -> Result<()> {
    let (dir, request, output) = match args.action {
        Action::Add { dir, policy, conditions, output } => {
            (dir, Request::AddRule { rule: conditions.into_rule(policy)? }, output)
        }
        Action::List { dir, output } => (dir, Request::Rules, output),
        Action::Remove { dir, number, output } => (dir, Request::RemoveRule { number }, output),
    };
    let rules: Vec<Rule> = Client::to_pool(&dir)?.call(&request, None)?;
    output.show(&serde_json::json!({ "rules": rules }), |_| lines(&rules))
}

impl Conditions {
    fn into_rule(self, policy: String) -> Result<Rule> {
        ensure!(
            self.min_size.unwrap_or(0) <= self.max_size.unwrap_or(u64::MAX),
            "--min-size is above --max-size"
        );
        ensure!(
            !self.names.iter().any(|name| name.contains('/')),
            "a pattern matches a file's name, not its path; for a directory, use `loris policy set`"
        );
        let endings = self.types.iter().flat_map(|kind| kind.endings().split(' '));
        let mut rule = Rule::default();
        rule.names = endings.map(|ending| format!("*.{ending}")).chain(self.names).collect();
        (rule.policy, rule.size_min, rule.size_max) = (policy, self.min_size, self.max_size);
        Ok(rule)
    }
}

fn lines(rules: &[Rule]) -> Vec<String> {
    if rules.is_empty() {
        return vec!["No rules.".to_owned()];
    }
    let mut table = Table::new(&[">RULE", "POLICY", ">FROM", ">UP TO", "NAMES"]);
    for (index, rule) in rules.iter().enumerate() {
        let [from, up_to] =
            [rule.size_min, rule.size_max].map(|size| size.map_or("-".to_owned(), format_size));
        let names = if rule.names.is_empty() { "*".to_owned() } else { rule.names.join(" ") };
        table.row([(index + 1).to_string(), rule.policy.clone(), from, up_to, names]);
    }
    table.lines()
}
