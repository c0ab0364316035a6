//! The table for a terminal.

use super::cases::{Case, Group, Row, groups, standings};
use super::escape::printable;
use super::figures::{bytes, count, microseconds, percent, seconds, times, wrapped};
use crate::Comparison;

/// A table for each workload and SSD size, the fastest policy first; then the policies over all
/// cases, the findings and the notes.
pub fn table(comparison: &Comparison) -> String {
    let groups = groups(comparison);
    let mut blocks = Vec::new();
    for group in &groups {
        for case in &group.cases {
            blocks.push(format!(
                "{}: {}\n{}",
                printable(group.workload),
                case.describe(),
                aligned(&cells(case))
            ));
        }
    }
    if blocks.len() > 1 {
        blocks.push(format!("Over all {} cases, in geometric mean\n{}", blocks.len(), overall(&groups)));
    }
    for findings in comparison.findings.chunk_by(|left, right| left.paper == right.paper) {
        let holding = findings.iter().filter(|finding| finding.holds).count();
        let mut block =
            format!("Findings of {}: {holding} of {} hold\n", printable(&findings[0].paper), findings.len());
        for finding in findings {
            let verdict = if finding.holds { "holds" } else { "DOES NOT HOLD" };
            block += &format!("  {verdict}: {}\n", wrapped(&printable(&finding.claim), "    "));
            block.extend(finding.evidence.iter().map(|line| format!("      {}\n", printable(line))));
        }
        blocks.push(block);
    }
    if !comparison.notes.is_empty() {
        blocks.push(comparison.notes.iter().map(|note| wrapped(&printable(note), "  ") + "\n").collect());
    }
    blocks.join("\n")
}

/// A heading and its cells. A column whose cells are all empty is left out.
pub(crate) type Column = (&'static str, Vec<String>);

pub(crate) fn cells(case: &Case<'_>) -> Vec<Column> {
    let column = |heading, cell: &dyn Fn(&Row<'_>) -> String| (heading, case.rows.iter().map(cell).collect());
    let spread = |row: &Row<'_>| match row.spread(|run| run.ops_per_s) {
        ops if row.runs.len() > 1 => format!("±{}", percent((ops.max - ops.min) / 2.0 / ops.mean)),
        _ => String::new(),
    };
    let mut columns: Vec<Column> = vec![
        column("policy", &|row| printable(row.policy)),
        column("ops/s", &|row| count(row.ops_per_s())),
        column("spread", &spread),
        column("vs HDD", &|row| case.gain(row).map(times).unwrap_or_default()),
        column("of oracle", &|row| row.of_oracle().map(percent).unwrap_or_default()),
        column("mean", &|row| microseconds(row.mean(|run| run.mean_latency_us))),
        column("p99", &|row| microseconds(row.mean(|run| run.p99_latency_us))),
        column("hits", &|row| percent(row.mean(|run| run.ssd_hit_ratio))),
        column("SSD written", &|row| bytes(row.mean(|run| run.ssd_written_bytes as f64))),
        column("HDD busy", &|row| seconds(row.mean(|run| run.hdd_busy_s))),
        column("moved", &|row| bytes(row.mean(|run| run.moved_bytes as f64))),
    ];
    columns.retain(|column| column.1.iter().any(|cell| !cell.is_empty()));
    columns
}

fn overall(groups: &[Group<'_>]) -> String {
    let standings = standings(groups);
    let mut columns: Vec<Column> = vec![
        ("policy", standings.iter().map(|it| printable(it.policy)).collect()),
        ("vs HDD", standings.iter().map(|it| it.gain.map(times).unwrap_or_default()).collect()),
        ("of the best hybrid", standings.iter().map(|it| percent(it.of_best)).collect()),
        ("at worst", standings.iter().map(|it| percent(it.worst)).collect()),
        ("cases", standings.iter().map(|it| it.cases.to_string()).collect()),
    ];
    columns.retain(|column| column.1.iter().any(|cell| !cell.is_empty()));
    aligned(&columns)
}

/// The first column and names of policies to the left, and figures to the right.
pub(crate) fn aligned(columns: &[Column]) -> String {
    let mut lines = vec![String::new(); columns.first().map_or(0, |column| column.1.len() + 1)];
    for (index, (heading, cells)) in columns.iter().enumerate() {
        let texts = || [*heading].into_iter().chain(cells.iter().map(String::as_str));
        let width = texts().map(|text| text.chars().count()).max().unwrap_or(0);
        for (line, text) in lines.iter_mut().zip(texts()) {
            *line += &if index == 0 || heading.ends_with("policy") {
                format!("  {text:<width$}")
            } else {
                format!("  {text:>width$}")
            };
        }
    }
    lines.iter().map(|line| format!("{}\n", line.trim_end())).collect()
}
