//! Showing what a repair or a rescue has found.

use loris_stack::Finding;
use serde_json::{Value, json};

use crate::text::{shown, unicode};

/// The most ranges in a line of text. JSON has them all.
const RANGES_SHOWN: usize = 8;

pub(crate) fn json(findings: &[Finding]) -> Value {
    let one = |finding: &Finding| {
        json!({
            "file": finding.file,
            "path": finding.path.as_ref().map(unicode),
            "kept_as": finding.kept_as.as_ref().map(unicode),
            "message": finding.what,
            "ranges": finding.ranges,
        })
    };
    findings.iter().map(one).collect()
}

/// `findings` under `heading`, or nothing if there are none.
pub(crate) fn section(heading: &str, findings: &[Finding]) -> Vec<String> {
    let heading = findings.first().map(|_| heading.to_owned());
    heading.into_iter().chain(findings.iter().map(line)).collect()
}

fn line(Finding { file, path, kept_as, what, ranges, .. }: &Finding) -> String {
    let mut line = match (path, file) {
        (Some(path), _) if path.as_os_str().is_empty() => format!("  the top directory: {what}"),
        (Some(path), _) => format!("  {}: {what}", shown(path)),
        (None, Some(file)) => format!("  file {file}: {what}"),
        (None, None) => format!("  {what}"),
    };
    if !ranges.is_empty() {
        let first =
            ranges.iter().take(RANGES_SHOWN).map(|range| format!("{}-{}", range.start, range.end - 1));
        let more =
            (ranges.len() > RANGES_SHOWN).then(|| format!("{} more ranges", ranges.len() - RANGES_SHOWN));
        line += &format!(" (bytes {})", first.chain(more).collect::<Vec<_>>().join(", "));
    }
    line + &kept_as.as_ref().map(|path| format!("; see {}", shown(path))).unwrap_or_default()
}
