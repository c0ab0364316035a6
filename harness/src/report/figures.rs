//! Numbers as people read them.

/// Three significant digits, and thousands set apart.
pub(crate) fn count(value: f64) -> String {
    if !value.is_finite() {
        return "-".to_owned();
    }
    if value < 99.95 {
        return format!(
            "{value:.*}",
            if value == 0.0 {
                0
            } else if value < 9.995 {
                2
            } else {
                1
            }
        );
    }
    let mut digits = format!("{value:.0}");
    for place in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(place, ',');
    }
    digits
}

/// A whole number with its thousands set apart.
pub(crate) fn whole(value: u64) -> String {
    if value < 100 { value.to_string() } else { count(value as f64) }
}

pub(crate) fn times(ratio: f64) -> String {
    format!("{}×", count(ratio))
}

pub(crate) fn percent(share: f64) -> String {
    let hundredths = share * 100.0;
    match hundredths {
        _ if !hundredths.is_finite() => "-".to_owned(),
        // Never round to none or all.
        0.0..0.95 | 99.5..100.0 if hundredths != 0.0 => format!("{:.1}%", hundredths.clamp(0.1, 99.9)),
        _ => format!("{hundredths:.0}%"),
    }
}

pub(crate) fn bytes(value: f64) -> String {
    loris_interface::format_size(value as u64)
}

pub(crate) fn microseconds(value: f64) -> String {
    seconds(value / 1e6)
}

pub(crate) fn seconds(value: f64) -> String {
    let (unit_s, unit) = match value {
        0.0 => (1.0, "s"),
        ..0.000_999_5 => (1e-6, "µs"),
        ..0.9995 => (1e-3, "ms"),
        ..600.0 => (1.0, "s"),
        ..7200.0 => (60.0, "min"),
        ..172_800.0 => (3600.0, "h"),
        _ => (86_400.0, "days"),
    };
    format!("{} {unit}", count(value / unit_s))
}

/// A round figure without the zeros after its point: `10.0 ms` as `10 ms`.
pub(crate) fn brief(figure: &str) -> String {
    let (number, unit) = figure.split_at(figure.find([' ', '×', '%']).unwrap_or(figure.len()));
    let number =
        if number.contains('.') { number.trim_end_matches('0').trim_end_matches('.') } else { number };
    format!("{number}{unit}")
}

/// Breaks `text` between words, with `indent` before each line but the first.
pub(crate) fn wrapped(text: &str, indent: &str) -> String {
    const WIDTH: usize = 96;
    let (mut lines, mut column) = (String::new(), 0);
    for word in text.split(' ') {
        let length = word.chars().count();
        if column > 0 && column + 1 + length > WIDTH {
            lines += &format!("\n{indent}");
            column = indent.len();
        } else if column > 0 {
            lines.push(' ');
            column += 1;
        }
        lines += word;
        column += length;
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_keep_three_digits() {
        assert_eq!(
            [0.0, 1.234, 12.34, 99.99, 1234.5, 1_234_567.0].map(count),
            ["0", "1.23", "12.3", "100", "1,234", "1,234,567"]
        );
        assert_eq!([0.0, 0.0001, 0.25, 0.9999, 1.0].map(percent), ["0%", "0.1%", "25%", "99.9%", "100%"]);
        assert_eq!(
            [85.0, 999.9, 8500.0, 7.2e9].map(microseconds),
            ["85.0 µs", "1.00 ms", "8.50 ms", "2.00 h"]
        );
        assert_eq!(["10.0 ms", "2.50×", "100"].map(brief), ["10 ms", "2.5×", "100"]);
    }
}
