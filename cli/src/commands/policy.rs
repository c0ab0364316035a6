//! `loris policy`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use loris_logical::plugin::{PluginInfo, Registry};
use loris_plugins::DEFAULT_POLICY;
use serde::Serialize;

use crate::control::{Client, Request};
use crate::text::{Output, Table, shown};

/// List the tiering policies, and choose them by place, name, type and size
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  loris policy list\n  loris policy set /mnt/pool/web cache")]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the policies and collectors, with their parameters
    #[command(after_help = "Examples:\n  loris policy list\n  loris policy list hot-dst")]
    List {
        /// Show only this one
        name: Option<String>,
        #[command(flatten)]
        output: Output,
    },
    /// Show the policy in force for a file or directory
    #[command(after_help = "Examples:\n  loris policy get /mnt/pool/web")]
    Get {
        /// A file or directory in a pool
        path: PathBuf,
        #[command(flatten)]
        output: Output,
    },
    /// Give a file, a directory or a volume a policy, which all below it inherits
    #[command(after_help = "Examples:\n  loris policy set /mnt/pool/mail hot-dst-interval:interval=80s")]
    Set {
        /// A file or directory in a pool; the mount point stands for the pool
        path: PathBuf,
        /// NAME or NAME:key=value,key=value
        policy: String,
    },
    /// Have a file or directory inherit its policy again
    #[command(after_help = "Examples:\n  loris policy unset /mnt/pool/mail")]
    Unset {
        /// A file or directory in a pool
        path: PathBuf,
    },
    Rule(super::rule::Args),
}

#[derive(Serialize)]
struct Catalogue<'a> {
    default: &'static str,
    policies: Vec<&'a PluginInfo>,
    collectors: Vec<&'a PluginInfo>,
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    match args.action {
        Action::List { name, output } => {
            let wanted = |plugin: &&PluginInfo| name.as_ref().is_none_or(|name| name == plugin.name);
            let policies: Vec<_> = registry.policies().filter(wanted).collect();
            let collectors: Vec<_> = registry.collectors().filter(wanted).collect();
            if let Some(name) = name.as_ref().filter(|_| policies.is_empty() && collectors.is_empty()) {
                registry.check(name)?;
            }
            output.show(&Catalogue { default: DEFAULT_POLICY, policies, collectors }, lines)
        }
        Action::Get { path, output } => {
            let policy = super::locate::settings(&path)?.location.policy;
            output.show(&serde_json::json!({ "policy": policy }), |_| vec![policy.clone()])
        }
        Action::Set { path, policy } => set(&path, Some(policy)),
        Action::Unset { path } => set(&path, None),
        Action::Rule(args) => super::rule::run(args),
    }
}

/// The daemon judges the specification, since it may have other plugins than this program.
fn set(path: &Path, spec: Option<String>) -> Result<()> {
    let (client, file) = Client::open(path)?;
    client.call(&Request::SetPolicy { spec }, Some(file)).with_context(|| shown(path))
}

fn lines(catalogue: &Catalogue<'_>) -> Vec<String> {
    let sections =
        [("Policies:", &catalogue.policies), ("Collectors, for collector=NAME:", &catalogue.collectors)];
    let mut lines = Vec::new();
    for (heading, plugins) in sections.into_iter().filter(|(_, plugins)| !plugins.is_empty()) {
        if !lines.is_empty() {
            lines.push(String::new());
        }
        lines.push(heading.to_owned());
        for plugin in plugins {
            let default = if plugin.name == catalogue.default { " (the default)" } else { "" };
            lines.push(format!("  {}{default}: {}", plugin.name, plugin.summary));
            let mut table = Table::new(&["", ""]);
            for parameter in &plugin.parameters {
                let help = format!("{} ({})", parameter.help.trim_end_matches('.'), parameter.kind);
                table.row([format!("{}={}", parameter.name, parameter.default), help]);
            }
            lines.extend(table.lines().into_iter().skip(1).map(|line| format!("      {line}")));
        }
    }
    lines
}
