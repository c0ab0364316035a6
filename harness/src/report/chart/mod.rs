//! Charts as SVG. They carry their own styles, so each stands alone as well as in a page.

pub(crate) mod course;
pub(crate) mod rows;
mod scale;
mod svg;
pub(crate) mod throughput;

pub use self::throughput::throughput_svg;
use super::cases::{Standing, is_hybrid};

/// Each is dark enough to write in on white. More than these could not be told apart.
const COLOURS: [&str; 10] = [
    "#1f62c4", "#d1560a", "#1a8a4a", "#b0309a", "#0e8a9c", "#c62835", "#6d4bd0", "#8a7a00", "#8c5634",
    "#d6457f",
];
const GREY: &str = "#6f7885";
const INK: &str = "#1c2330";
const FAINT: &str = "#5a6472";
const GRID: &str = "#e3e6eb";

/// A policy has one colour throughout a report. Those that do worst share grey, and the bounds and
/// the oracle black.
pub(crate) struct Palette<'a>(Vec<&'a str>);

impl<'a> Palette<'a> {
    pub(crate) fn new(standings: &[Standing<'a>]) -> Self {
        Self(standings.iter().map(|standing| standing.policy).filter(|policy| is_hybrid(policy)).collect())
    }

    pub(crate) fn colour(&self, policy: &str) -> &'static str {
        match self.0.iter().position(|other| *other == policy) {
            Some(place) => COLOURS.get(place).unwrap_or(&GREY),
            None => INK,
        }
    }
}
