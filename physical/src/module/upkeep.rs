//! Work that can wait: freeing what was cut off, and discarding what is free.

use std::ops::ControlFlow;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loris_interface::{Error, Progress, Result};

use super::Physical;
use crate::items::{self, INDEX_MAX, Item, Key};
use crate::space::Space;
use crate::tree::{Child, Editor, Splice};

/// The nodes that a change or a step frees: those of a file of about 240 MiB.
const REAPED_NODES_MAX: usize = 256;
/// The graves that one step opens.
const GRAVES_PER_STEP: usize = 32;
/// Discards wait for a pause this long, since they slow the writes around them.
const QUIET_TIME: Duration = Duration::from_secs(2);
/// On a device that never pauses, they wait no longer than this.
const DISCARD_DELAY_MAX: Duration = Duration::from_secs(60);

/// When the module was changed, since it last had nothing to discard.
#[derive(Default)]
pub(super) struct Activity {
    first_and_last: Option<(Duration, Duration)>,
}

impl Activity {
    pub(super) fn note_change(&mut self, now: Duration) {
        self.first_and_last.get_or_insert((now, now)).1 = now;
    }

    fn is_discard_due(&self, now: Duration) -> bool {
        self.first_and_last.is_some_and(|(first, last)| {
            now.saturating_sub(last) >= QUIET_TIME || now.saturating_sub(first) >= DISCARD_DELAY_MAX
        })
    }
}

impl Physical {
    /// Frees a bounded part of what an edit cut off, and buries the rest for later steps.
    pub(super) fn dispose(&self, editor: &mut Editor<'_>) {
        for _ in 0..REAPED_NODES_MAX {
            if editor.doomed.is_empty() || editor.reap().is_err() {
                break;
            }
        }
        // Burying can itself cut off a leaf of the catalog, if that holds only a tombstone.
        while !editor.doomed.is_empty() {
            if let Err(error) = self.bury(editor) {
                self.disk.fail(error);
                break;
            }
        }
    }

    /// The graves are a stack that grows towards lower keys, so its top is the first of them.
    fn bury(&self, editor: &mut Editor<'_>) -> Result<()> {
        let mut forest = self.forest.write();
        let top =
            forest.view(&self.nodes, None)?.first_surviving(Key::grave(0).onwards(), |key, _| key.index())?;
        let top = top.unwrap_or(INDEX_MAX);
        let first =
            top.checked_sub(editor.doomed.len() as u64).ok_or(Error::Malformed { what: "a grave" })?;
        let roots = editor.doomed.drain(..).rev().map(|pointer| pointer.encode()[..].into());
        let graves: Vec<Item> = (first..).map(Key::grave).zip(roots).collect();
        editor.splice(&mut forest.catalog, &Splice::new(Key::grave(first)..=Key::grave(top - 1), &graves))?;
        self.has_graves.store(true, Relaxed);
        self.clock.ring();
        Ok(())
    }

    pub(super) fn step_upkeep(&self) -> Result<Progress> {
        self.disk.device.tend_secured();
        if self.disk.check_running().is_err() {
            return Ok(Progress::Idle);
        }
        // A grave that cannot be read now is tried again, and holds up no discard meanwhile.
        let reaped = if self.has_graves.load(Relaxed) { self.open_graves() } else { Ok(Progress::Idle) };
        let discards = self.activity.lock().is_discard_due(self.clock.now());
        if matches!(reaped, Ok(Progress::Worked)) || !discards {
            return reaped;
        }
        let mut space = self.space.lock();
        space.discard_some()?;
        self.note_discards(&space);
        Ok(Progress::Worked)
    }

    /// The wait for a pause starts afresh once nothing is left to discard.
    pub(super) fn note_discards(&self, space: &Space) {
        if !space.has_discards() {
            *self.activity.lock() = Activity::default();
        }
    }

    fn open_graves(&self) -> Result<Progress> {
        let _gate = self.gate.read();
        self.with_space(|space| {
            let mut graves = Vec::new();
            self.forest.read().view(&self.nodes, None)?.scan_surviving(
                Key::grave(0).onwards(),
                |key, value| {
                    graves.extend(items::root(value).map(|root| (key, root)));
                    if graves.len() < GRAVES_PER_STEP {
                        ControlFlow::Continue(())
                    } else {
                        ControlFlow::Break(())
                    }
                },
            )?;
            let Some(&(_, top)) = graves.first() else {
                self.has_graves.store(false, Relaxed);
                return Ok(Progress::Idle);
            };
            let mut editor = self.editor(space)?;
            match self.forest.read().admit_catalog(&editor, 1) {
                // The next checkpoint brings back what the steps so far have freed.
                Err(Error::NoSpace) => return Ok(Progress::Idle),
                outcome => outcome?,
            }
            // The top one is tried before anything changes, so that an error leaves no work undone.
            if !editor.space.is_shared(top.twins[0])? {
                self.nodes.height(&Child::Stored(top))?;
            }
            // One at a time, so that the range never takes in a whole leaf of the catalog unread.
            for (key, root) in graves {
                match editor.splice(&mut self.forest.write().catalog, &Splice::new(key.alone(), &[])) {
                    Ok(()) => editor.doomed.insert(0, root),
                    Err(error) if editor.doomed.is_empty() => return Err(error),
                    Err(_) => break,
                }
            }
            self.dispose(&mut editor);
            Ok(Progress::Worked)
        })
    }
}
