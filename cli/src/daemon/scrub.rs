//! Following a scrub for a client.

use anyhow::Result;
use loris_logical::{ScrubOptions, ScrubStop};
use loris_stack::Advance;

use super::concerns::{Concern, concerns, level};
use super::job::Job;
use crate::control::{Progress, Scrubbed, merged};

/// `loris status --all` names the rest.
const DAMAGED_FILES_MAX: usize = 1000;

impl Job<'_> {
    pub(super) fn scrub(&self, options: ScrubOptions, resume_at_mount: bool) -> Result<Scrubbed> {
        let (daemon, stack, mut start) = (self.daemon, self.stack, None);
        let stop = || match resume_at_mount || daemon.is_closing() {
            true => ScrubStop::UntilMounted,
            false => ScrubStop::UntilAsked,
        };
        let report = stack.scrub_with(options, &stop, &mut |Advance { done, total, .. }| {
            let left_s = stack.pool().scrub_status().and_then(|scrub| scrub.left_s);
            self.report(Progress { files: 0, done, total, left_s, resumed: *start.get_or_insert(done) })
        })?;
        let status = stack.pool().status();
        let mut concerns = concerns(&status, daemon.options.read_only());
        // One that was stale to the end may have come into service since, and be no concern any more.
        let skipped = status.last_scrub.map(|last| last.skipped_devices).unwrap_or_default();
        if concerns.is_empty() && !skipped.is_empty() {
            let message =
                format!("{} was out of service, and was not verified: scrub again", skipped.join(", "));
            concerns.push(Concern::degraded("device_skipped", message));
        }
        // The scrub has met each bad block in one file, and the others that share it are marked too.
        let lost = stack.lost_files(DAMAGED_FILES_MAX, &mut self.watch())?.files;
        let lost: Vec<_> = lost.into_iter().map(|lost| daemon.name_at(lost.path, lost.file)).collect();
        let found = report.damaged_files.iter().map(|&file| daemon.name(stack, file)).collect();
        Ok(Scrubbed {
            health: Some(level(&concerns)),
            concerns: concerns.into_iter().map(|concern| concern.message).collect(),
            damaged_paths: merged(found, &lost),
            report,
        })
    }
}
