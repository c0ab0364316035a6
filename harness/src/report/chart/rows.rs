//! One case as a row for each policy, so that its speed can be read beside what it cost.

use super::scale::Scale;
use super::svg::{BOLD, DASHED, END, MIDDLE, Svg};
use super::{FAINT, GRID, INK, Palette};
use crate::Run;
use crate::report::cases::{Case, Row, is_bound};
use crate::report::escape::shortened;
use crate::report::figures::{brief, bytes, count, microseconds, percent, seconds};

const ROW_PX: f64 = 22.0;
const TOP_PX: f64 = 48.0;
const NAMES_PX: f64 = 196.0;
const LATENCY_PX: f64 = 270.0;
const GAP_PX: f64 = 18.0;

type Figure = fn(&Run) -> f64;

struct Bars {
    title: &'static str,
    caption: &'static str,
    figure: Figure,
    text: fn(f64) -> String,
    /// Its part of the width that the bars share.
    weight: f64,
}

const BARS: [Bars; 4] = [
    Bars {
        title: "Throughput",
        caption: "requests a second",
        figure: |run| run.ops_per_s,
        text: count,
        weight: 0.34,
    },
    Bars {
        title: "Hit ratio",
        caption: "needed no HDD",
        figure: |run| run.ssd_hit_ratio,
        text: percent,
        weight: 0.2,
    },
    Bars {
        title: "SSD wear",
        caption: "bytes written",
        figure: |run| run.ssd_written_bytes as f64,
        text: bytes,
        weight: 0.23,
    },
    Bars {
        title: "HDD busy",
        caption: "time serving",
        figure: |run| run.hdd_busy_s,
        text: seconds,
        weight: 0.23,
    },
];

const PERCENTILES: [(&str, Figure); 4] = [
    ("p50", |run| run.p50_latency_us),
    ("p90", |run| run.p90_latency_us),
    ("p99", |run| run.p99_latency_us),
    ("p99.9", |run| run.p999_latency_us),
];

fn middle_px(index: usize) -> f64 {
    TOP_PX + (index as f64 + 0.5) * ROW_PX
}

pub(crate) fn chart(case: &Case<'_>, palette: &Palette<'_>, width: f64) -> String {
    let mut svg = Svg::default();
    for (index, row) in case.rows.iter().enumerate() {
        svg.group("", row.policy, |svg| {
            let shade = if index % 2 == 0 { "#f5f6f8" } else { "#fff" };
            svg.rectangle((0.0, middle_px(index) - ROW_PX / 2.0), (width, ROW_PX), shade, "");
            let style = if is_bound(row.policy) { r#"font-style="italic""# } else { "" };
            svg.text((6.0, middle_px(index)), &shortened(row.policy, 26), palette.colour(row.policy), style);
        });
    }
    let mut left = NAMES_PX;
    for (index, bars) in BARS.iter().enumerate() {
        let column_px = (width - NAMES_PX - LATENCY_PX) * bars.weight;
        draw_bars(&mut svg, case, palette, bars, left, left + column_px - GAP_PX);
        left += column_px;
        if index == 0 {
            draw_latency(&mut svg, case, palette, left, left + LATENCY_PX - GAP_PX);
            left += LATENCY_PX;
        }
    }
    let label = "Throughput, latency percentiles, hit ratio, SSD wear and HDD busy time of each policy";
    svg.finish((width, middle_px(case.rows.len()) + 14.0), label)
}

fn draw_bars(svg: &mut Svg, case: &Case<'_>, palette: &Palette<'_>, bars: &Bars, left: f64, right: f64) {
    svg.text((left, 14.0), bars.title, INK, BOLD);
    svg.text((left, 32.0), bars.caption, FAINT, "");
    let largest = |rows: &mut dyn Iterator<Item = &Row<'_>>| {
        rows.map(|row| row.spread(bars.figure).max).fold(0.0, f64::max)
    };
    let hybrids = largest(&mut case.rows.iter().filter(|row| !is_bound(row.policy)));
    let all = largest(&mut case.rows.iter());
    // A bound far beyond every policy would leave their bars too short to compare, so it is broken off.
    let high = if hybrids > 0.0 && all > hybrids * 3.0 { hybrids * 1.25 } else { all };
    let end = right - 66.0;
    let x = Scale::linear(high, left, end);
    for (index, row) in case.rows.iter().enumerate() {
        let (spread, y) = (row.spread(bars.figure), middle_px(index));
        let range =
            format!(", from {} to {} over the seeds", (bars.text)(spread.min), (bars.text)(spread.max));
        let tip = format!(
            "{}: {}{}",
            row.policy,
            (bars.text)(spread.mean),
            if row.runs.len() > 1 { &range } else { "" }
        );
        svg.group("", &tip, |svg| {
            let opacity =
                if is_bound(row.policy) { r#"fill-opacity="0.25""# } else { r#"fill-opacity="0.8""# };
            svg.rectangle(
                (left, y - 6.0),
                (x.at(spread.mean) - left, 12.0),
                palette.colour(row.policy),
                opacity,
            );
            if spread.mean > high {
                svg.line(&[(end - 12.0, y + 7.0), (end - 6.0, y - 7.0)], "#fff", 3.0, "");
            } else if spread.min < spread.max {
                svg.line(&[(x.at(spread.min), y), (x.at(spread.max), y)], INK, 1.5, "");
            }
            if is_bound(row.policy) && spread.mean <= high && spread.mean > 0.0 {
                let (at, bottom) = (x.at(spread.mean), middle_px(case.rows.len()) - ROW_PX / 2.0);
                svg.line(&[(at, TOP_PX), (at, bottom)], INK, 0.6, DASHED);
            }
            svg.text((right, y), &(bars.text)(spread.mean), INK, END);
        });
    }
}

fn draw_latency(svg: &mut Svg, case: &Case<'_>, palette: &Palette<'_>, left: f64, right: f64) {
    let mark = |svg: &mut Svg, index: usize, (x, y): (f64, f64), colour: &str| match index {
        0 => svg.dot((x, y), 4.0, colour, "#fff"),
        1 => svg.dot((x, y), 3.0, "#fff", colour),
        2 => svg.area(&[(x - 4.5, y), (x, y - 4.5), (x + 4.5, y), (x, y + 4.5)], colour, 1.0),
        _ => svg.line(&[(x, y - 5.0), (x, y + 5.0)], colour, 1.5, ""),
    };
    svg.text((left, 14.0), "Latency percentiles", INK, BOLD);
    for (index, (name, _)) in PERCENTILES.iter().enumerate() {
        let x = left + 4.0 + index as f64 * 52.0;
        mark(svg, index, (x, 32.0), FAINT);
        svg.text((x + 9.0, 32.0), name, FAINT, "");
    }
    let latencies = |row: &Row<'_>| PERCENTILES.map(|(_, figure)| row.mean(figure));
    // A hit in the page cache takes no modelled time, which a log scale cannot show: it sits at the left end.
    let x = Scale::logarithmic(
        case.rows.iter().flat_map(latencies).map(|us| us.max(1.0)),
        left + 4.0,
        right - 4.0,
    );
    let bottom = middle_px(case.rows.len()) - ROW_PX / 2.0;
    for tick in x.ticks(52.0) {
        svg.line(&[(x.at(tick), TOP_PX), (x.at(tick), bottom)], GRID, 1.0, "");
        svg.text((x.at(tick), bottom + 12.0), &brief(&microseconds(tick)), FAINT, MIDDLE);
    }
    for (index, row) in case.rows.iter().enumerate() {
        let (values, y, colour) = (latencies(row), middle_px(index), palette.colour(row.policy));
        let figures =
            PERCENTILES.iter().zip(values).map(|((name, _), us)| format!("{name} {}", microseconds(us)));
        svg.group("", &format!("{}: {}", row.policy, figures.collect::<Vec<_>>().join(", ")), |svg| {
            svg.line(&[(x.at(values[0]), y), (x.at(values[3]), y)], colour, 1.2, "");
            values.iter().enumerate().rev().for_each(|(index, &us)| mark(svg, index, (x.at(us), y), colour));
        });
    }
}
