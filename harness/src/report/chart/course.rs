//! Hit ratio and bytes moved over time: a small panel for each policy, since twenty such lines in
//! one chart cannot be read.

use super::scale::Scale;
use super::svg::{BOLD, END, Point, Svg};
use super::{FAINT, GRID, INK, Palette};
use crate::Run;
use crate::report::cases::{Case, is_bound};
use crate::report::escape::shortened;
use crate::report::figures::{brief, bytes, percent, seconds};

const COLUMNS: usize = 4;
const AXIS_PX: f64 = 76.0;
const PANEL_PX: f64 = 160.0;
const GAP_PX: f64 = 20.0;
/// The bottom and top of the two strips, from the top of a panel.
const HITS_PX: (f64, f64) = (80.0, 28.0);
const MOVED_PX: (f64, f64) = (130.0, 96.0);

fn moved(run: &Run) -> f64 {
    run.series.last().map_or(0.0, |sample| sample.moved_bytes as f64)
}

/// The first seed of each policy. The bounds move nothing and hit always or never, so they are left out.
pub(crate) fn chart(case: &Case<'_>, palette: &Palette<'_>, width: f64) -> Option<String> {
    let runs: Vec<_> = case
        .rows
        .iter()
        .map(|row| row.runs[0])
        .filter(|run| !is_bound(&run.policy) && !run.series.is_empty())
        .collect();
    let moved_max = runs.iter().map(|run| moved(run)).reduce(f64::max)?;
    let panel_px = (width - AXIS_PX + GAP_PX - 2.0) / COLUMNS as f64;
    let mut svg = Svg::default();
    for (index, run) in runs.iter().enumerate() {
        let (left, top) =
            (AXIS_PX + (index % COLUMNS) as f64 * panel_px, (index / COLUMNS) as f64 * PANEL_PX);
        if index % COLUMNS == 0 {
            let mut label =
                |y: f64, text: &str, colour| svg.text((AXIS_PX - 8.0, top + y), text, colour, END);
            label(HITS_PX.1 + 2.0, "100%", FAINT);
            label((HITS_PX.0 + HITS_PX.1) / 2.0, "Hit ratio", INK);
            label(HITS_PX.0 - 3.0, "0%", FAINT);
            label(MOVED_PX.1 + 3.0, &brief(&bytes(moved_max)), FAINT);
            label(MOVED_PX.0 - 11.0, "Moved", INK);
        }
        let tip = format!(
            "{}: hit ratio {}, {} moved in all",
            run.policy,
            percent(run.ssd_hit_ratio),
            bytes(moved(run))
        );
        svg.group("", &tip, |svg| {
            panel(svg, run, palette.colour(&run.policy), (left, top), panel_px - GAP_PX, moved_max)
        });
    }
    let height = runs.len().div_ceil(COLUMNS) as f64 * PANEL_PX;
    Some(svg.finish((width, height), "Hit ratio and bytes moved over time, for each policy"))
}

fn panel(svg: &mut Svg, run: &Run, colour: &str, (left, top): Point, width: f64, moved_max: f64) {
    let right = left + width;
    let end_s = run.series.last().map_or(0.0, |sample| sample.time_s);
    let x = Scale::linear(end_s, left, right);
    let warm_up_s = run.series.iter().rfind(|sample| sample.warm_up).map_or(0.0, |sample| sample.time_s);
    svg.text((left, top + 14.0), &shortened(&run.policy, 30), colour, BOLD);
    for (bottom, high) in [HITS_PX, MOVED_PX] {
        svg.rectangle((left, top + high), (x.at(warm_up_s) - left, bottom - high), "#eceef2", "");
        svg.rectangle((left, top + high), (width, bottom - high), "none", &format!(r#"stroke="{GRID}""#));
    }

    let y = Scale::linear(1.0, top + HITS_PX.0, top + HITS_PX.1);
    let mut hits: Vec<Point> = run
        .series
        .iter()
        .filter_map(|sample| Some((x.at(sample.time_s), y.at(sample.ssd_hit_ratio?))))
        .collect();
    // A sample tells of the stretch before it.
    if let Some(&(_, first)) = hits.first() {
        hits.insert(0, (left, first));
    }
    svg.line(&hits, colour, 1.5, "");

    let y = Scale::linear(moved_max, top + MOVED_PX.0, top + MOVED_PX.1);
    let mut total = vec![(left, y.at(0.0))];
    total.extend(run.series.iter().map(|sample| (x.at(sample.time_s), y.at(sample.moved_bytes as f64))));
    svg.line(&total, colour, 1.0, "");
    total.push((right, y.at(0.0)));
    svg.area(&total, colour, 0.3);

    svg.text((left, top + MOVED_PX.0 + 11.0), &format!("{} moved", bytes(moved(run))), FAINT, "");
    svg.text((right, top + MOVED_PX.0 + 11.0), &seconds(end_s), FAINT, END);
}
