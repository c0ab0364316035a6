//! Throughput by SSD size: a line for each policy, named at its end.

use super::scale::{Scale, spaced};
use super::svg::{BOLD, CHARACTER_PX, DASHED, END, MIDDLE, Point, Svg};
use super::{FAINT, GREY, GRID, INK, Palette};
use crate::Comparison;
use crate::report::cases::{Group, SSD_ONLY, Spread, groups, is_bound, standings};
use crate::report::escape::shortened;
use crate::report::figures::{brief, bytes, count};

const LABEL_GAP_PX: f64 = 17.0;
const NAME_LENGTH_MAX: usize = 34;
const TOP_PX: f64 = 40.0;
const BREAK_PX: f64 = 32.0;
const BOTTOM_PX: f64 = 50.0;
const LEFT_PX: f64 = 64.0;

/// One policy, at the sizes that it ran at.
struct Line<'a> {
    policy: &'a str,
    points: Vec<(usize, Spread)>,
}

impl Line<'_> {
    fn last(&self) -> f64 {
        self.points.last().map_or(0.0, |point| point.1.mean)
    }
}

/// The fastest at the largest size first.
fn lines<'a>(group: &Group<'a>) -> Vec<Line<'a>> {
    let mut lines: Vec<Line<'_>> = Vec::new();
    for (index, case) in group.cases.iter().enumerate() {
        for row in &case.rows {
            let point = (index, row.spread(|run| run.ops_per_s));
            match lines.iter_mut().find(|line| line.policy == row.policy) {
                Some(line) => line.points.push(point),
                None => lines.push(Line { policy: row.policy, points: vec![point] }),
            }
        }
    }
    lines.sort_by(|left, right| right.last().total_cmp(&left.last()));
    lines
}

fn height_px(group: &Group<'_>) -> f64 {
    (lines(group).len() as f64 * (LABEL_GAP_PX + 3.0)).max(260.0) + TOP_PX + BOTTOM_PX
}

/// Throughput by SSD size as an image of its own, with a panel for each workload.
pub fn throughput_svg(comparison: &Comparison) -> String {
    let groups = groups(comparison);
    let palette = Palette::new(&standings(&groups));
    let (columns, width) = if groups.len() > 1 { (2, 540.0) } else { (1, 800.0) };
    let height = groups.iter().map(height_px).fold(0.0, f64::max);
    let mut svg = Svg::default();
    for (index, group) in groups.iter().enumerate() {
        let (x, y) = ((index % columns) as f64 * width, (index / columns) as f64 * height);
        svg.group(&format!(r#"transform="translate({x} {y})""#), group.workload, |svg| {
            let title = format!("{}: requests a second", shortened(group.workload, 30));
            draw(svg, group, &palette, (width, height), &title);
        });
    }
    let size = (columns as f64 * width, groups.len().div_ceil(columns) as f64 * height);
    svg.finish(size, "Throughput by SSD size, for each workload and policy")
}

pub(crate) fn chart(group: &Group<'_>, palette: &Palette<'_>, width: f64) -> String {
    let (mut svg, size) = (Svg::default(), (width, height_px(group)));
    draw(&mut svg, group, palette, size, "Requests a second");
    svg.finish(size, &format!("Throughput by SSD size on {}", group.workload))
}

fn draw(svg: &mut Svg, group: &Group<'_>, palette: &Palette<'_>, (width, height): Point, title: &str) {
    let lines = lines(group);
    let name_length = lines.iter().map(|line| shortened(line.policy, NAME_LENGTH_MAX).chars().count()).max();
    let names_px = name_length.unwrap_or(0) as f64 * CHARACTER_PX;
    let (right, bottom) = (width - names_px - 104.0, height - BOTTOM_PX);

    // An SSD alone that is far ahead would squeeze the policies together, so it is set above a break.
    let highest = |line: &Line<'_>| line.points.iter().map(|point| point.1.max).fold(0.0, f64::max);
    let has_break = matches!(&lines[..], [first, others @ ..]
        if first.policy == SSD_ONLY && others.len() > 1 && others.iter().all(|it| highest(it) * 2.0 < first.last()));
    let (scaled, top) = if has_break { (&lines[1..], TOP_PX + BREAK_PX) } else { (&lines[..], TOP_PX) };
    let values = || scaled.iter().flat_map(|line| &line.points).flat_map(|point| [point.1.min, point.1.max]);
    let (least, most) = (values().fold(f64::INFINITY, f64::min), values().fold(0.0, f64::max));
    let is_wide = most > least * 12.0;
    let y = match is_wide {
        true => Scale::logarithmic(values(), bottom, top),
        false => Scale::linear(most * 1.05, bottom, top),
    };
    let height_of =
        |line: &Line<'_>, ops: f64| if has_break && line.policy == SSD_ONLY { TOP_PX } else { y.at(ops) };
    if has_break {
        let middle = TOP_PX + BREAK_PX / 2.0;
        let zigzag =
            (0..7).map(|step| (LEFT_PX + 5.0 * f64::from(step), middle + f64::from(step % 2) * 5.0 - 2.5));
        svg.line(&zigzag.collect::<Vec<_>>(), FAINT, 1.0, "");
        svg.text((LEFT_PX + 38.0, middle), "break in the scale", FAINT, r#"font-style="italic""#);
    }
    svg.text((4.0, 16.0), &format!("{title}{}", if is_wide { " (log scale)" } else { "" }), INK, BOLD);
    for tick in y.ticks(30.0) {
        svg.line(&[(LEFT_PX, y.at(tick)), (right, y.at(tick))], GRID, 1.0, "");
        svg.text((LEFT_PX - 8.0, y.at(tick)), &brief(&count(tick)), FAINT, END);
    }
    let xs = size_axis(svg, group, right, bottom);

    let ends: Vec<_> = lines.iter().map(|line| height_of(line, line.last())).collect();
    let labels = spaced(&ends, LABEL_GAP_PX, TOP_PX, bottom);
    // The slowest are drawn first, so that the fastest lie on top.
    for ((line, end), label) in lines.iter().zip(ends).zip(labels).rev() {
        let colour = palette.colour(line.policy);
        let figures = line
            .points
            .iter()
            .map(|(index, ops)| format!("{} at {}", count(ops.mean), group.cases[*index].share()));
        let tip = format!("{}: {}", line.policy, figures.collect::<Vec<_>>().join(", "));
        svg.group(r#"class="series""#, &tip, |svg| {
            let at = |figure: fn(&Spread) -> f64| {
                line.points.iter().map(|(index, ops)| (xs[*index], height_of(line, figure(ops)))).collect()
            };
            let (mut points, lows, highs): (Vec<Point>, Vec<Point>, Vec<Point>) =
                (at(|ops| ops.mean), at(|ops| ops.min), at(|ops| ops.max));
            for (&low, &high) in lows.iter().zip(&highs).filter(|(low, high)| low != high) {
                svg.line(&[low, high], colour, 7.0, r#"stroke-opacity="0.3""#);
            }
            if is_bound(line.policy) {
                points.insert(0, (LEFT_PX, points[0].1));
                points.push((right, end));
                svg.line(&points, colour, 1.3, DASHED);
            } else {
                svg.line(&points, colour, if colour == GREY { 1.0 } else { 2.0 }, "");
                points.iter().for_each(|&point| svg.dot(point, 3.2, colour, "#fff"));
            }
            let from = points.last().copied().unwrap_or_default();
            svg.line(
                &[from, (right + 4.0, end), (right + 30.0, label)],
                colour,
                0.7,
                r#"stroke-opacity="0.55""#,
            );
            svg.text((right + 34.0, label), &shortened(line.policy, NAME_LENGTH_MAX), colour, "");
            svg.text((width - 8.0, label), &count(line.last()), FAINT, END);
        });
    }
}

/// Draws the sizes, evenly spaced, and returns where each lies.
fn size_axis(svg: &mut Svg, group: &Group<'_>, right: f64, bottom: f64) -> Vec<f64> {
    let inset = 28.0;
    let step = (right - LEFT_PX - 1.5 * inset) / (group.cases.len().max(2) - 1) as f64;
    let first = if group.cases.len() == 1 { (LEFT_PX + right) / 2.0 } else { LEFT_PX + inset };
    let xs: Vec<_> = (0..group.cases.len()).map(|index| first + index as f64 * step).collect();
    svg.line(&[(LEFT_PX, bottom), (right, bottom)], FAINT, 1.0, "");
    svg.text((4.0, bottom + 22.0), "SSD", FAINT, "");
    for (case, &x) in group.cases.iter().zip(&xs).step_by((68.0 / step).ceil().max(1.0) as usize) {
        svg.line(&[(x, bottom), (x, bottom + 4.0)], FAINT, 1.0, "");
        svg.text((x, bottom + 15.0), &case.share(), INK, MIDDLE);
        svg.text((x, bottom + 32.0), &bytes(case.first.ssd_bytes as f64), FAINT, MIDDLE);
    }
    xs
}
