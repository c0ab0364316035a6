//! The typed parameters of a plugin.

use std::time::Duration;

use loris_interface::{BLOCK_BYTES, parse_size};
use serde::Serialize;

/// What a parameter's value looks like.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum ParameterKind {
    /// `64M`, `1.5g`.
    Size,
    /// A size, or `off`.
    SizeOrOff,
    /// A whole number of blocks, up to 1 GiB.
    Chunk,
    /// The same, or `off`.
    ChunkOrOff,
    /// `80s`, `5m`: more than none, and at most a year.
    Time,
    /// The same, or `off`.
    TimeOrOff,
    /// `30%`.
    Share,
    /// A whole number from 1 to 2^32 - 1.
    Count,
    /// A finite number, not negative.
    Number,
    /// `on` or `off`.
    Switch,
    /// One of a few words.
    Choice(&'static [&'static str]),
    /// The name of a registered collector.
    Collector,
}

impl std::fmt::Display for ParameterKind {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(match self {
            Self::Size => "a size such as 64M",
            Self::SizeOrOff => "a size such as 64M, or off",
            Self::Chunk => "a multiple of 4K up to 1G",
            Self::ChunkOrOff => "a multiple of 4K up to 1G, or off",
            Self::Time => "a time such as 80s, above zero and up to a year",
            Self::TimeOrOff => "a time such as 80s, above zero and up to a year, or off",
            Self::Share => "a share from 0% to 100%",
            Self::Count => "a whole number from 1 to 4294967295",
            Self::Number => "a number from 0 up",
            Self::Switch => "on or off",
            Self::Choice(words) => return write!(formatter, "one of {}", words.join(", ")),
            Self::Collector => "the name of a collector",
        })
    }
}

impl ParameterKind {
    pub(super) fn accepts(self, text: &str) -> bool {
        match self {
            Self::Size => size(text).is_some(),
            Self::SizeOrOff => or_off(text, size).is_some(),
            Self::Chunk => chunk(text).is_some(),
            Self::ChunkOrOff => or_off(text, chunk).is_some(),
            Self::Time => time(text).is_some(),
            Self::TimeOrOff => or_off(text, time).is_some(),
            Self::Share => share(text).is_some(),
            Self::Count => count(text).is_some(),
            Self::Number => number(text).is_some(),
            Self::Switch => switch(text).is_some(),
            Self::Choice(words) => words.contains(&text),
            Self::Collector => true,
        }
    }
}

fn or_off<T>(text: &str, parse: fn(&str) -> Option<T>) -> Option<Option<T>> {
    if text == "off" { Some(None) } else { parse(text).map(Some) }
}

fn size(text: &str) -> Option<u64> {
    parse_size(text).ok()
}

fn chunk(text: &str) -> Option<u64> {
    size(text).filter(|bytes| (1..=1 << 30).contains(bytes) && bytes.is_multiple_of(BLOCK_BYTES))
}

fn time(text: &str) -> Option<Duration> {
    humantime::parse_duration(text).ok().filter(|time| !time.is_zero() && time.as_secs() <= 366 * 86_400)
}

fn share(text: &str) -> Option<f64> {
    let percent = text.strip_suffix('%').or((text == "0").then_some(text))?;
    number(percent).filter(|&percent| percent <= 100.0).map(|percent| percent / 100.0)
}

fn count(text: &str) -> Option<u32> {
    text.parse().ok().filter(|&count| count > 0)
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
}

fn switch(text: &str) -> Option<bool> {
    ["off", "on"].iter().position(|&word| word == text).map(|index| index == 1)
}

/// A parameter as `loris policy list` shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ParameterInfo {
    /// The key in `NAME:key=value`.
    pub name: &'static str,
    /// What it takes. Displays as a phrase.
    pub kind: ParameterKind,
    /// Its value when the specification gives none, as a user would write it.
    pub default: &'static str,
    /// One line on what it does.
    pub help: &'static str,
}

/// A parameter whose value is a `T`. Make it a constant, declare it with
/// [`Plugin::with`](super::Plugin::with) and read it with [`Setup::get`](super::Setup::get).
///
/// Every constructor takes the name, the default as a user would write it, and a line of help.
#[derive(Debug)]
pub struct Parameter<T> {
    pub(super) info: ParameterInfo,
    pub(super) parse: fn(&str) -> Option<T>,
}

impl<T> Parameter<T> {
    /// The same parameter with another default.
    #[must_use]
    pub const fn or(self, default: &'static str) -> Self {
        Self { info: ParameterInfo { default, ..self.info }, parse: self.parse }
    }
}

macro_rules! constructors {
    ($($(#[$doc:meta])* $function:ident -> $value:ty, $kind:ident, $parse:expr;)*) => {$(
        impl Parameter<$value> {
            $(#[$doc])*
            pub const fn $function(name: &'static str, default: &'static str, help: &'static str) -> Self {
                Self { info: ParameterInfo { name, kind: ParameterKind::$kind, default, help }, parse: $parse }
            }
        }
    )*};
}

constructors! {
    /// A size, in bytes.
    size -> u64, Size, size;
    /// A size in bytes, or `None` for `off`.
    size_or_off -> Option<u64>, SizeOrOff, |text| or_off(text, size);
    /// A size in bytes that is a whole number of blocks, from one block to 1 GiB.
    chunk -> u64, Chunk, chunk;
    /// The same, or `None` for `off`.
    chunk_or_off -> Option<u64>, ChunkOrOff, |text| or_off(text, chunk);
    /// A time above zero, up to a year.
    time -> Duration, Time, time;
    /// The same, or `None` for `off`.
    time_or_off -> Option<Duration>, TimeOrOff, |text| or_off(text, time);
    /// A percentage, read as a fraction from 0 to 1.
    share -> f64, Share, share;
    /// A whole number above zero.
    count -> u32, Count, count;
    /// A finite number that is not negative.
    number -> f64, Number, number;
    /// `on` or `off`.
    switch -> bool, Switch, switch;
    /// The name of a collector, to hand to [`Setup::collector`](super::Setup::collector).
    collector -> String, Collector, |text| Some(text.to_owned());
}

impl Parameter<String> {
    /// One of `words`, the first by default.
    pub const fn choice(name: &'static str, words: &'static [&'static str], help: &'static str) -> Self {
        let default = if let [first, ..] = words { *first } else { "" };
        let info = ParameterInfo { name, kind: ParameterKind::Choice(words), default, help };
        Self { info, parse: |text| Some(text.to_owned()) }
    }
}
