//! Sizes as people write them.

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A size that could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a size: write one below 16E such as 4096, 64M, 64MiB or 1.5g")]
pub struct SizeError(String);

/// Reads `4096`, `64M`, `64MB`, `64MiB` or `1.5g`. Every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, SizeError> {
    let parse = || {
        let lower = text.trim().to_ascii_lowercase();
        let (number, unit) = lower.split_at(lower.find(|c: char| c.is_alphabetic()).unwrap_or(lower.len()));
        let power = match unit.as_bytes() {
            [] | [b'b'] => 0,
            [letter] | [letter, b'b'] | [letter, b'i', b'b'] => {
                b"kmgtpe".iter().position(|c| c == letter)? + 1
            }
            _ => return None,
        };
        let number = number.trim_end();
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits = format!("{whole}{fraction}");
        let scaled = digits.bytes().all(|c| c.is_ascii_digit()).then(|| digits.parse::<u128>().ok())??;
        let bytes = scaled.checked_mul(1 << (10 * power))? / 10u128.checked_pow(fraction.len() as u32)?;
        u64::try_from(bytes).ok()
    };
    parse().ok_or_else(|| SizeError(text.to_owned()))
}

/// Writes a size with one decimal: `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) as usize / 10 {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}", bytes as f64 / (1u64 << (10 * power)) as f64, UNITS[power]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_is_binary() {
        for text in ["64M", "64MiB", "64mb", " 64 m ", "65536k", "67108864", "0.0625G"] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        assert_eq!(format_size(3 << 29), "1.5 GiB");
    }

    #[test]
    fn nonsense_and_overflow_are_refused() {
        for text in ["", "M", "-1", "+1", "1.2.3", "16E", "1e3", "12 parsecs", "1,5G", "\u{e9}"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
