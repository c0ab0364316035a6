//! Two policies on one SSD.

use crate::{HOT_FIFTH, described, matrix, runs};

/// Made first, so that it fills the SSD, and never used.
const IDLE_SET: &str = r#"[[set]]
name = "idle"
files = 500
size = "16K"
type_aware_policy = "auto"

[[set]]"#;

#[test]
fn auto_gives_up_idle_room_to_a_policy_whose_files_are_in_use() {
    for policy in ["auto:daily-writes=1T", "cache"] {
        let busy_set = format!("{IDLE_SET}\ntype_aware_policy = {policy:?}");
        let toml = HOT_FIFTH.replace("[[set]]", &busy_set).replace("1500", "4000");
        let mut matrix = matrix(described(&toml), &["type-aware"]);
        matrix.ssd_sizes = vec!["50%".parse().unwrap()];
        let [run] = runs(&matrix);
        assert!(run.ssd_hit_ratio > 0.9, "{policy}: {}", run.ssd_hit_ratio);
    }
}
