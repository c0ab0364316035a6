//! A line to fields, and a field to a number.

use smallvec::SmallVec;

use crate::error::{Fault, quoted};

pub(super) type Fields<'a> = SmallVec<[&'a str; 16]>;

/// What stands between fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Separator {
    Mark(char),
    /// Any run of spaces and tabs.
    Spaces,
}

impl Separator {
    /// The separator that `line` uses. A comma yields to the others, beside which it marks decimals.
    pub(super) fn of(line: &str) -> Self {
        let cells = |mark| Self::Mark(mark).split(line);
        let tabs_pad =
            || cells('\t').iter().any(|cell| cell.contains(' ') && cell.split_whitespace().all(is_number));
        let marks = [';', '|', '\t', ','].into_iter().filter(|&mark| cells(mark).len() > 1);
        // The maximum is the last of equals, so the search runs backwards.
        let best = marks.rev().max_by_key(|&mark| cells(mark).len().min(3));
        match best {
            Some('\t') if tabs_pad() => Self::Spaces,
            Some(',') if cells(',').len() == 2 && line.split_whitespace().count() > 3 => Self::Spaces,
            Some(mark) => Self::Mark(mark),
            None => Self::Spaces,
        }
    }

    /// The fields without their padding and quotes, and without empty ones at the end.
    pub(super) fn split(self, line: &str) -> Fields<'_> {
        let mut in_quotes = false;
        let parts = line.split(|c: char| {
            in_quotes ^= c == '"';
            !in_quotes && if let Self::Mark(mark) = self { c == mark } else { c.is_whitespace() }
        });
        let mut fields: Fields<'_> =
            parts.filter(|part| self != Self::Spaces || !part.is_empty()).map(unquoted).collect();
        while fields.last() == Some(&"") {
            fields.pop();
        }
        fields
    }
}

fn unquoted(field: &str) -> &str {
    let field = field.trim();
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(field, str::trim)
}

/// Whether `field` looks like a number in any spelling, good or bad.
pub(super) fn is_number(field: &str) -> bool {
    let digits = field.trim_start_matches(['-', '+']);
    digits.starts_with(|c: char| c.is_ascii_digit())
        && digits.chars().all(|c| c.is_ascii_digit() || ".,eE+-\u{a0}\u{202f}".contains(c))
}

/// A name with only its letters and digits, in lower case: `Disk Number` is `disk_number`.
pub(super) fn plain_name(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// `1.25E+01` as `12.5`. A number with fewer digits than its exponent has been rounded, and is not read.
fn without_exponent(field: &str) -> Option<String> {
    let (mantissa, exponent) = field.split_once(['e', 'E'])?;
    let (units, fraction) = mantissa.split_once(['.', ','])?;
    let (shifted, rest) = fraction.split_at_checked(exponent.parse().ok()?)?;
    let rest = rest.trim_end_matches('0');
    Some(format!("{units}{shifted}{}{rest}", if rest.is_empty() { "" } else { "." }))
}

pub(super) fn whole(field: &str, what: &str) -> Result<u64, Fault> {
    // Spreadsheets and data frames write 512 as 512.0, but 512.000 may as well mean thousands.
    let digits = [".0", ".00", ",0", ",00"].iter().find_map(|end| field.strip_suffix(end)).unwrap_or(field);
    let parsed = match field.strip_prefix("0x").or(field.strip_prefix("0X")) {
        Some(hexadecimal) => u64::from_str_radix(hexadecimal, 16),
        None => digits.parse().or_else(|error| without_exponent(field).ok_or(error)?.parse()),
    };
    parsed.map_err(|_| {
        let cause = format!("the {what} {} is not a whole number from 0 to 2^64", quoted(field));
        match is_number(field) && field.contains(['e', 'E', '.', ',']) {
            true => Fault::new(cause, "write it in plain digits, without separators or an exponent"),
            false => Fault::bad_line(cause),
        }
    })
}

/// A time that may have a fraction, after a point or a comma, in nanoseconds.
pub(super) fn time_ns(field: &str, unit_ns: u64) -> Result<u128, Fault> {
    let exact = |field: &str| {
        let (units, fraction) = field.split_once(['.', ',']).unwrap_or((field, "0"));
        let units = if units.is_empty() && !field.is_empty() { 0 } else { units.parse::<u64>().ok()? };
        let fraction =
            fraction.bytes().all(|c| c.is_ascii_digit()).then(|| &fraction[..fraction.len().min(12)])?;
        let fraction_ns =
            fraction.parse::<u128>().ok()? * u128::from(unit_ns) / 10u128.pow(fraction.len() as u32);
        Some(u128::from(units) * u128::from(unit_ns) + fraction_ns)
    };
    // A negative exponent only shortens a small number.
    let small = || {
        let units = field.replace(',', ".").parse::<f64>().ok().filter(|units| (0.0..1.0).contains(units))?;
        Some((units * unit_ns as f64).round() as u128)
    };
    exact(field).or_else(|| exact(&without_exponent(field)?)).or_else(small).ok_or_else(|| {
        let remedy = "write it as a plain number such as 12.5, or give the right --trace-format";
        Fault::new(format!("the time {} is not a plain number from 0 up", quoted(field)), remedy)
    })
}
