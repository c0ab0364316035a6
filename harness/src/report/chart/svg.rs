//! The few shapes that charts are drawn with. All text is escaped here.

use super::INK;
use crate::report::escape::markup;

pub(super) type Point = (f64, f64);

/// A generous mean width of a character at the charts' font size.
pub(super) const CHARACTER_PX: f64 = 7.2;

pub(super) const DASHED: &str = r#"stroke-dasharray="5 4""#;
pub(super) const BOLD: &str = r#"font-weight="600""#;
pub(super) const MIDDLE: &str = r#"text-anchor="middle""#;
pub(super) const END: &str = r#"text-anchor="end""#;

/// Each `more` is a string of further attributes, and never a user's text.
#[derive(Default)]
pub(super) struct Svg(String);

fn listed(points: &[Point]) -> String {
    points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ")
}

impl Svg {
    /// `y` is the middle of the line of text.
    pub(super) fn text(&mut self, (x, y): Point, text: &str, colour: &str, more: &str) {
        self.0 +=
            &format!(r#"<text x="{x:.1}" y="{:.1}" fill="{colour}" {more}>{}</text>"#, y + 4.0, markup(text));
    }

    pub(super) fn line(&mut self, points: &[Point], colour: &str, width: f64, more: &str) {
        let points = listed(points);
        self.0 += &format!(
            r#"<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="{width}" {more}/>"#
        );
    }

    pub(super) fn area(&mut self, points: &[Point], colour: &str, opacity: f64) {
        self.0 +=
            &format!(r#"<polygon points="{}" fill="{colour}" fill-opacity="{opacity}"/>"#, listed(points));
    }

    pub(super) fn rectangle(&mut self, (x, y): Point, (width, height): Point, colour: &str, more: &str) {
        self.0 += &format!(
            r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}" {more}/>"#
        );
    }

    pub(super) fn dot(&mut self, (x, y): Point, radius: f64, fill: &str, outline: &str) {
        self.0 +=
            &format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="{radius}" fill="{fill}" stroke="{outline}"/>"#);
    }

    /// What `draw` adds shows `tip` when the pointer rests on it.
    pub(super) fn group(&mut self, more: &str, tip: &str, draw: impl FnOnce(&mut Self)) {
        self.0 += &format!("<g {more}><title>{}</title>", markup(tip));
        draw(self);
        self.0 += "</g>\n";
    }

    pub(super) fn finish(self, (width, height): Point, label: &str) -> String {
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width:.0} {height:.0}" width="{width:.0}" height="{height:.0}" role="img" aria-label="{}" font-family="system-ui, -apple-system, 'Segoe UI', Helvetica, Arial, sans-serif" font-size="12" fill="{INK}" stroke-linejoin="round"><rect width="100%" height="100%" fill="#fff"/>
{}</svg>
"##,
            markup(label),
            self.0
        )
    }
}
