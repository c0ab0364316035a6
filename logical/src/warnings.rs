//! Sentences for `status` about things that need a user's attention.

use std::collections::VecDeque;

use parking_lot::Mutex;

const WARNINGS_MAX: usize = 32;

#[derive(Default)]
pub(crate) struct Warnings(Mutex<VecDeque<String>>);

impl Warnings {
    pub(crate) fn add(&self, warning: String) {
        let mut warnings = self.0.lock();
        if !warnings.contains(&warning) {
            tracing::warn!("{warning}");
            warnings.truncate(WARNINGS_MAX - 1);
            warnings.push_front(warning);
        }
    }

    /// Newest first.
    pub(crate) fn list(&self) -> Vec<String> {
        self.0.lock().iter().cloned().collect()
    }

    pub(crate) fn clear(&self) {
        self.0.lock().clear();
    }
}
