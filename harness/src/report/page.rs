//! The HTML report: one file, with no script and nothing to fetch.

use super::cases::{Case, Group, Standing, groups, is_hybrid, standings};
use super::chart::{Palette, course, rows, throughput};
use super::escape::{markup, shortened};
use super::figures::{percent, times};
use super::table::{Column, cells};
use crate::{Comparison, Finding};

pub(crate) const CHART_PX: f64 = 1120.0;

/// A self-contained page: the policies over all cases, then the charts of each workload.
pub fn html(comparison: &Comparison) -> String {
    let groups = groups(comparison);
    let standings = standings(&groups);
    let palette = Palette::new(&standings);
    let mut body = format!("<p class=\"lead\">{}</p>\n<nav>", markup(&headline(&groups, &standings)));
    for (index, group) in groups.iter().enumerate() {
        body += &format!("<a href=\"#workload-{index}\">{}</a>", markup(group.workload));
    }
    body += "</nav>\n";
    if !groups.is_empty() {
        body += &overview(&groups, &standings, &palette);
    }
    body += &findings(&comparison.findings);
    for (index, group) in groups.iter().enumerate() {
        body += &format!("<h2 id=\"workload-{index}\">{}</h2>\n", markup(group.workload));
        body += &throughput_section(group, &palette);
        body += &size_tabs(index, group, &palette, 0);
    }
    body += &list("Conditions", &comparison.notes);
    document("Loris: policies side by side", &body)
}

pub(crate) fn document(title: &str, body: &str) -> String {
    let title = markup(title);
    format!(
        "<!DOCTYPE html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
         <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>{title}</title>\n<style>\n{}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n",
        include_str!("page.css")
    )
}

pub(crate) fn list(heading: &str, sentences: &[String]) -> String {
    let items: String = sentences.iter().map(|sentence| format!("<li>{}</li>\n", markup(sentence))).collect();
    if items.is_empty() { items } else { format!("<h2>{heading}</h2>\n<ul>\n{items}</ul>\n") }
}

fn caption(text: &str) -> String {
    format!("<p class=\"caption\">{}</p>\n", markup(text))
}

fn scrolling(content: &str) -> String {
    format!("<div class=\"scroll\">{content}</div>\n")
}

fn headline(groups: &[Group<'_>], standings: &[Standing<'_>]) -> String {
    let cases: usize = groups.iter().map(|group| group.cases.len()).sum();
    let leader = standings.iter().find(|it| it.cases == cases && is_hybrid(it.policy));
    let Some(leader) = leader else {
        return format!("Policies: {}. Cases: {cases}.", standings.len());
    };
    let gain = leader.gain.map(|gain| format!(", at {} the throughput of the HDD alone", times(gain)));
    let (policy, gain) = (leader.policy, gain.unwrap_or_default());
    match cases {
        1 => format!("{policy} is the fastest hybrid{gain}."),
        _ => format!(
            "Over {cases} cases, {policy} is the fastest hybrid in geometric mean{gain}. In its worst case it \
             reaches {} of the best hybrid there.",
            percent(leader.worst)
        ),
    }
}

/// A heat map of every policy in every case.
fn overview(groups: &[Group<'_>], standings: &[Standing<'_>], palette: &Palette<'_>) -> String {
    let has_gains = standings.iter().all(|standing| standing.gain.is_some());
    let cell = |gain: Option<f64>, of_best: f64, is_bound: bool, class: &str| {
        let text = gain.filter(|_| has_gains).map_or_else(|| percent(of_best), times);
        let shade = match gain {
            _ if is_bound || of_best.is_nan() => "#f0f1f4".to_owned(),
            Some(..0.97) => "#f9d5cf".to_owned(),
            _ => format!("hsl(208 75% {:.0}%)", 98.0 - 28.0 * of_best.clamp(0.0, 1.0).powi(2)),
        };
        format!("<td class=\"{class}\" style=\"background:{shade}\">{text}</td>")
    };
    let (mut workloads, mut sizes) = (String::new(), String::new());
    for group in groups {
        let (span, name) = (group.cases.len(), markup(group.workload));
        let short = markup(&shortened(group.workload, 8 + 5 * span));
        workloads +=
            &format!("<th class=\"workload first\" colspan=\"{span}\" title=\"{name}\">{short}</th>");
        sizes.extend(group.cases.iter().map(|case| format!("<th>{}</th>", case.share())));
    }
    let mut table = format!(
        "<table class=\"overview\"><thead><tr><th></th><th class=\"workload\">All</th>{workloads}</tr>\n\
         <tr><th>SSD size</th><th>mean</th>{sizes}</tr></thead><tbody>\n"
    );
    for Standing { policy, gain, of_best, .. } in standings {
        let (colour, bound) = (palette.colour(policy), !is_hybrid(policy));
        let class = if bound { " class=\"bound\"" } else { "" };
        table += &format!("<tr{class}><th style=\"color:{colour}\">{}</th>", markup(policy));
        table += &cell(*gain, *of_best, bound, "");
        for (index, case) in groups.iter().flat_map(|group| group.cases.iter().enumerate()) {
            let best = case.best().unwrap_or(&case.rows[0]);
            let first = if index == 0 { "first" } else { "" };
            table += &match case.row(policy) {
                Some(row) => {
                    let class = format!("{first}{}", if best.policy == *policy { " best" } else { "" });
                    cell(case.gain(row), row.ops_per_s() / best.ops_per_s(), bound, &class)
                }
                None => format!("<td class=\"{first}\"></td>"),
            };
        }
        table += "</tr>\n";
    }
    let unit = if has_gains { "the HDD alone" } else { "the best hybrid" };
    let key = format!(
        "Throughput over that of {unit}. The deeper the blue, the nearer to the best hybrid of the column, which \
         is bold; red is slower than the HDD alone. The mean is geometric, over the cases that the policy ran in."
    );
    format!("<h2>Overview</h2>\n{}{}", caption(&key), scrolling(&(table + "</tbody></table>")))
}

fn findings(findings: &[Finding]) -> String {
    let mut html = String::new();
    for findings in findings.chunk_by(|left, right| left.paper == right.paper) {
        html += &format!("<h2>Findings of {}</h2>\n", markup(&findings[0].paper));
        for finding in findings {
            let (class, verdict) = if finding.holds { (" holds", "holds") } else { ("", "does not hold") };
            let evidence: String =
                finding.evidence.iter().map(|line| format!("<li>{}</li>", markup(line))).collect();
            html += &format!(
                "<p><span class=\"verdict{class}\">{verdict}</span> {}</p>\n<ul class=\"caption\">{evidence}</ul>\n",
                markup(&finding.claim)
            );
        }
    }
    html
}

pub(crate) fn throughput_section(group: &Group<'_>, palette: &Palette<'_>) -> String {
    let has_spread = group.cases.iter().any(|case| case.seeds() > 1);
    let key = format!(
        "Sizes are shares of the working set. Dashed lines are the HDD alone and the SSD alone.{} Point at a line \
         or its name to single it out.",
        if has_spread { " Pale bars span the seeds." } else { "" }
    );
    format!(
        "<h3>Throughput by SSD size</h3>\n{}{}",
        caption(&key),
        scrolling(&throughput::chart(group, palette, CHART_PX))
    )
}

/// A tab for each size, with the one at `open` showing. `id` tells this set of tabs from others.
pub(crate) fn size_tabs(id: usize, group: &Group<'_>, palette: &Palette<'_>, open: usize) -> String {
    let mut html = "<div class=\"tabs\">\n".to_owned();
    for (index, case) in group.cases.iter().enumerate() {
        html += &format!(
            "<input type=\"radio\" name=\"size-{id}\" id=\"size-{id}-{index}\"{}>\
             <label for=\"size-{id}-{index}\">SSD at {}</label>\n<div>{}</div>\n",
            if index == open { " checked" } else { "" },
            case.share(),
            case_section(case, palette)
        );
    }
    html + "</div>\n"
}

fn case_section(case: &Case<'_>, palette: &Palette<'_>) -> String {
    let spread = if case.seeds() > 1 { " Dark lines span the seeds." } else { "" };
    let mut html = "<h3>Speed, and what it costs</h3>\n".to_owned();
    html += &caption(&format!("{}.{spread} A broken bar goes off the scale.", case.describe()));
    html += &scrolling(&rows::chart(case, palette, CHART_PX));
    if let Some(chart) = course::chart(case, palette, CHART_PX) {
        html += "<h3>Hit ratio and bytes moved over time</h3>\n";
        html += &caption(
            "Each panel spans its own run (of the first seed), whose length is at its right. The warm-up is shaded, and its moves count here.",
        );
        html += &scrolling(&chart);
    }
    html + &format!("<details><summary>The figures</summary>{}</details>\n", figures_table(&cells(case)))
}

pub(crate) fn figures_table(columns: &[Column]) -> String {
    let headings: String = columns.iter().map(|column| format!("<th>{}</th>", column.0)).collect();
    let mut table = format!("<table class=\"figures\"><thead><tr>{headings}</tr></thead><tbody>\n");
    for row in 0..columns.first().map_or(0, |column| column.1.len()) {
        table += "<tr>";
        for (index, (_, cells)) in columns.iter().enumerate() {
            let tag = if index == 0 { "th" } else { "td" };
            table += &format!("<{tag}>{}</{tag}>", markup(&cells[row]));
        }
        table += "</tr>\n";
    }
    scrolling(&(table + "</tbody></table>"))
}
