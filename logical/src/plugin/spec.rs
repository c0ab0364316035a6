//! Reading `NAME:key=value,key=value`, and saying what is wrong with one.

use super::ParameterKind;

/// The longest specification of a policy.
pub(crate) const SPEC_BYTES_MAX: usize = 512;

/// Why a policy could not be built from its specification.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant documents its fields")]
pub enum SpecError {
    /// No policy is registered as `name`; `nearest` is one with a like name.
    #[error("there is no policy named {name:?}; {}", suggestion(nearest))]
    #[non_exhaustive]
    UnknownPolicy { name: String, nearest: Option<String> },
    /// No collector is registered as `name`; `nearest` is one with a like name.
    #[error("there is no collector named {name:?}; {}", suggestion(nearest))]
    #[non_exhaustive]
    UnknownCollector { name: String, nearest: Option<String> },
    /// `policy` does not take `name`; `nearest` is a parameter with a like name.
    #[error("{policy} has no parameter {name:?}; {}", suggestion(nearest))]
    #[non_exhaustive]
    UnknownParameter { policy: String, name: String, nearest: Option<String> },
    /// The parameter `name` takes `expected`, which `value` is not.
    #[error("{name} cannot be {value:?}: it takes {expected}")]
    #[non_exhaustive]
    BadValue { name: &'static str, value: String, expected: ParameterKind },
    /// The parameter is given twice.
    #[error("the parameter {0:?} is given twice; keep one")]
    Repeated(String),
    /// This part is not `key=value`.
    #[error("{0:?} is not key=value; write a policy as NAME or NAME:key=value,key=value")]
    Malformed(String),
    /// The specification has this many bytes, which is too many.
    #[error("a policy is written in at most {SPEC_BYTES_MAX} bytes, and this one has {0}")]
    TooLong(usize),
    /// The plugin's own complaint, such as two values that contradict each other.
    #[error("{0}")]
    Invalid(String),
}

fn suggestion(nearest: &Option<String>) -> String {
    match nearest {
        Some(name) => format!("did you mean {name}?"),
        None => "`loris policy list` shows what there is".to_owned(),
    }
}

/// The one of `names` that `typed` is most likely a slip for.
pub(super) fn nearest<'a>(typed: &str, names: impl Iterator<Item = &'a str>) -> Option<String> {
    let typed = typed.to_lowercase();
    names
        .map(|name| (strsim::jaro_winkler(&typed, name), name))
        // In a short name, one slip alone destroys the likeness.
        .filter(|(likeness, name)| *likeness > 0.75 || strsim::damerau_levenshtein(&typed, name) == 1)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, name)| name.to_owned())
}

/// A specification, taken apart.
#[derive(Debug)]
pub(super) struct Spec<'a> {
    pub(super) name: &'a str,
    pub(super) pairs: Vec<(&'a str, &'a str)>,
}

impl<'a> Spec<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self, SpecError> {
        if text.len() > SPEC_BYTES_MAX {
            return Err(SpecError::TooLong(text.len()));
        }
        let (name, rest) = text.split_once(':').unwrap_or((text, ""));
        let mut spec = Self { name: name.trim(), pairs: Vec::new() };
        for pair in rest.split(',').filter(|pair| !pair.trim().is_empty()) {
            let (key, value) = pair.split_once('=').ok_or_else(|| SpecError::Malformed(pair.to_owned()))?;
            if spec.value(key.trim()).is_some() {
                return Err(SpecError::Repeated(key.trim().to_owned()));
            }
            spec.pairs.push((key.trim(), value.trim()));
        }
        Ok(spec)
    }

    pub(super) fn value(&self, key: &str) -> Option<&'a str> {
        self.pairs.iter().find(|(given, _)| *given == key).map(|(_, value)| *value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_slip_in_a_short_name_is_recognised() {
        assert_eq!(nearest("acr", ["lru", "arc"].into_iter()).as_deref(), Some("arc"));
        assert_eq!(nearest("xyz", ["lru", "arc"].into_iter()), None);
    }
}
