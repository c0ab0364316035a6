//! `loris check --repair`.

use std::io::{IsTerminal, Write};
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use loris_interface::Device;
use loris_stack::{Options, RepairReport, Stack};
use serde_json::json;

use super::{Args, findings, shortfalls, while_showing_reads};
use crate::text::{counted, note, print};

pub(super) fn run(args: &Args, devices: &[Arc<dyn Device>], options: &Options) -> Result<()> {
    let show = |report: &RepairReport, sound: bool, repaired: bool, lines: Vec<String>| {
        let report = json!({
            "sound": sound,
            "repaired": repaired,
            "problems": report.remaining,
            "mended": findings::json(&report.mended),
            "lost": findings::json(&report.lost),
        });
        args.output.show(&report, |_| lines)
    };
    // A pool that does not even open is the plan's to explain.
    let problems = while_showing_reads("Checking", devices, || Stack::examine(devices.to_vec(), options));
    let problems = match problems {
        Ok((problems, status)) if problems.is_empty() => {
            let mut report = RepairReport::default();
            report.remaining = shortfalls(&status);
            let lines = report.remaining.iter().map(|problem| problem.message.clone());
            let sound = report.remaining.is_empty();
            show(
                &report,
                sound,
                false,
                lines.chain(sound.then(|| "The pool is sound.".to_owned())).collect(),
            )?;
            ensure!(sound, "there is nothing to repair, but the pool is not safe");
            return Ok(());
        }
        found => found.map(|(problems, _)| problems),
    };
    let mut plan =
        while_showing_reads("Planning", devices, || Stack::plan_repair(devices.to_vec(), options))?;
    plan.remaining = problems.unwrap_or_default();
    let mut lines = findings::section("The repair will mend:", &plan.mended);
    lines.extend(findings::section("The repair will give up:", &plan.lost));
    lines.extend(plan.lost.is_empty().then(|| "The repair will give up nothing.".to_owned()));
    if args.dry_run {
        show(&plan, false, false, lines)?;
        bail!("the pool is not sound, and nothing was changed; repair it without `--dry-run`");
    } else if args.output.json {
        lines.iter().for_each(|line| note(&crate::text::shown(line)));
    } else {
        print(lines)?;
    }
    ensure!(
        plan.awaited.is_empty() || args.force,
        "nothing was changed, since {} may have a good copy of what would be given up: attach it, or if it is \
         gone for good, add `--force`",
        plan.awaited.join(" or ")
    );
    ensure!(args.yes || is_agreed()?, "nothing was changed");

    let mut report =
        while_showing_reads("Repairing", devices, || Stack::repair(devices.to_vec(), options, &plan))?;
    report.remaining.extend(shortfalls(&report.status));
    let sound = report.remaining.is_empty();
    let mut lines: Vec<_> = report.remaining.iter().map(|problem| problem.message.clone()).collect();
    lines.extend(sound.then(|| "The pool is repaired, and is sound.".to_owned()));
    show(&report, sound, true, lines)?;
    ensure!(
        sound,
        "{} left; {}",
        counted(report.remaining.len() as u64, "problem"),
        match options.degraded {
            true =>
                "data that waits for a missing member is kept: attach that, or give it up with `loris device remove`",
            false =>
                "make room if the pool is full and repair it again, or copy its files out with `loris rescue`",
        }
    );
    Ok(())
}

/// Asks, if there is anyone to ask.
fn is_agreed() -> Result<bool> {
    if !std::io::stdin().is_terminal() {
        return Ok(true);
    }
    write!(std::io::stderr(), "Repair the pool? [y/N] ")?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
