//! Progress bars, drawn on standard error only if that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

use crate::control::Progress;

/// What the numbers of a job count.
#[derive(Clone, Copy)]
pub(crate) enum Unit {
    Bytes,
    Requests,
    /// Units that mean nothing to a user, so only their share is shown.
    Steps,
}

/// A bar that appears with the first report and is erased when dropped.
pub(crate) struct Bar {
    verb: &'static str,
    unit: Unit,
    drawn: Option<ProgressBar>,
}

impl Bar {
    pub(crate) fn new(verb: &'static str, unit: Unit) -> Self {
        Self { verb, unit, drawn: None }
    }

    pub(crate) fn update(&mut self, progress: Progress) {
        let template = match (self.unit, progress.total) {
            (Unit::Bytes, Some(_)) if progress.left_s.is_some() => {
                "{prefix} [{wide_bar}] {bytes}/{total_bytes}, {msg} left"
            }
            (Unit::Bytes, Some(_)) => "{prefix} [{wide_bar}] {bytes}/{total_bytes}, {eta} left",
            (Unit::Bytes, None) => "{prefix} {spinner} {bytes} {msg}",
            (Unit::Requests, _) => "{prefix} {spinner} {human_pos} requests in {elapsed}; Ctrl-C stops",
            (Unit::Steps, Some(_)) => "{prefix} [{wide_bar}] {percent}%, {eta} left",
            (Unit::Steps, None) => "{prefix} {spinner} {msg}",
        };
        let bar = self.drawn.get_or_insert_with(|| {
            ProgressBar::no_length().with_prefix(self.verb).with_finish(ProgressFinish::AndClear)
        });
        if let Ok(style) = ProgressStyle::with_template(template) {
            bar.set_style(style.progress_chars("=> "));
        }
        if let Some(total) = progress.total {
            bar.set_length(total.max(progress.done));
        }
        bar.set_position(progress.done);
        if let Some(left_s) = progress.left_s {
            bar.set_message(crate::text::span(left_s));
        } else if progress.files > 0 {
            bar.set_message(format!("({})", crate::text::counted(progress.files, "file")));
        }
        bar.tick();
    }
}

/// Shows a bar for as long as `work` takes, which may tell it from any thread what share is done.
pub(crate) fn with_share<T>(verb: &'static str, work: impl FnOnce(&(dyn Fn(f64) + Sync)) -> T) -> T {
    const STEPS: u64 = 10_000;
    let bar = Mutex::new(Bar::new(verb, Unit::Steps));
    work(&|share| {
        bar.lock().update(Progress {
            done: (share * STEPS as f64) as u64,
            total: Some(STEPS),
            ..Progress::default()
        });
    })
}
