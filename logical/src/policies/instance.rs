//! One running policy, which may panic or answer nonsense without harming the pool.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::fallback::Fallback;
use crate::plugin::{Context, Policy, Registry};

/// A policy is set aside at this many senseless answers.
const NONSENSE_MAX: u32 = 8;

pub(super) struct Instance {
    policy: Box<dyn Policy>,
    /// Why [`Fallback`] stands in for it.
    set_aside: Option<String>,
    nonsense: u32,
}

impl Instance {
    pub(super) fn build(registry: &Registry, spec: &str, context: &Context) -> Self {
        let mut instance = Self { policy: Box::new(Fallback), set_aside: None, nonsense: 0 };
        match catch_unwind(AssertUnwindSafe(|| registry.build(spec, context))) {
            Ok(Ok(built)) => instance.policy = built,
            Ok(Err(error)) => instance.set_aside(error.to_string()),
            Err(_) => instance.set_aside("it panicked as it was built".to_owned()),
        }
        instance
    }

    pub(super) fn why_set_aside(&self) -> Option<String> {
        self.set_aside.clone()
    }

    fn set_aside(&mut self, why: String) {
        tracing::error!(why, "a policy is set aside");
        let policy = std::mem::replace(&mut self.policy, Box::new(Fallback));
        self.set_aside.get_or_insert(why);
        // Its destructor is the plugin's code too.
        let _ = catch_unwind(AssertUnwindSafe(|| drop(policy)));
    }

    pub(super) fn count_nonsense(&mut self, why: &str) {
        self.nonsense = self.nonsense.saturating_add(1);
        if self.nonsense == NONSENSE_MAX {
            self.set_aside(why.to_owned());
        }
    }

    pub(super) fn call<T>(&mut self, mut call: impl FnMut(&mut dyn Policy) -> T) -> T {
        catch_unwind(AssertUnwindSafe(|| call(&mut *self.policy))).unwrap_or_else(|panic| {
            let text =
                panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
            self.set_aside(format!("it panicked: {}", text.unwrap_or("no message")));
            call(&mut Fallback)
        })
    }
}
