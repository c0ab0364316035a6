//! Reads the TOML files that describe drives and workloads.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;

use loris_interface::parse_size;
use serde::de::{self, DeserializeOwned, Deserializer, Visitor};

use crate::{Error, Result};

const DOCUMENT_BYTES_MAX: u64 = 1 << 20;

/// Reads the built-in document called `name`, or else the file at that path. `what` it describes
/// goes into messages.
pub(crate) fn load<T: DeserializeOwned>(what: &str, name: &str, built_in: &[(&str, &str)]) -> Result<T> {
    let path = Path::new(name);
    let refuse = |reason: String| Error::File { path: path.to_owned(), reason };
    if let Some((_, text)) = built_in.iter().find(|(known, _)| *known == name) {
        return parse(text).map_err(refuse);
    }
    let mut bytes = Vec::new();
    match File::open(path).and_then(|file| file.take(DOCUMENT_BYTES_MAX + 1).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let names: Vec<_> = built_in.iter().map(|(known, _)| *known).collect();
            Err(unknown(&format!("{what} or file"), name, &names))
        }
        Err(error) => Err(refuse(error.to_string())),
        Ok(length) if length as u64 > DOCUMENT_BYTES_MAX => Err(refuse(format!("a {what} is at most 1 MiB"))),
        Ok(_) => decode(&bytes).and_then(|text| parse(&text)).map_err(refuse),
    }
}

/// Refuses `name`, offering the nearest of `known` and then all of them.
pub(crate) fn unknown(what: &str, name: &str, known: &[&str]) -> Error {
    let nearest = known
        .iter()
        .map(|candidate| (strsim::damerau_levenshtein(candidate, &name.to_lowercase()), candidate))
        .filter(|(edits, _)| *edits <= 2)
        .min();
    let offer = nearest.map_or(String::new(), |(_, candidate)| format!("did you mean {candidate}? "));
    Error::Invalid(format!("there is no {what} named {name:?}: {offer}choose from {}", known.join(", ")))
}

/// What to call the thing that `name` was loaded from: a built-in name, or a file's stem.
pub(crate) fn stem(name: &str) -> String {
    Path::new(name).file_stem().map_or(name.into(), |stem| stem.to_string_lossy().into_owned())
}

pub(crate) fn parse<T: DeserializeOwned>(text: &str) -> Result<T, String> {
    toml::from_str(text).map_err(|error| {
        // The parser's own rendering quotes the whole line, control characters and all.
        let message: String =
            error.message().chars().take(400).map(|c| if c.is_control() { ' ' } else { c }).collect();
        let before = error.span().and_then(|span| text.get(..span.start));
        before.map_or(message.clone(), |before| format!("line {}: {message}", before.split('\n').count()))
    })
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let wide = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = units.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok().filter(|_| rest.is_empty())
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => wide(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => wide(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    };
    text.filter(|text| !text.contains('\0')).ok_or_else(|| "it is not Unicode text: save it as UTF-8".into())
}

/// A size written as a number of bytes or as `"64K"`, or a range of them such as `"4K..28K"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sizes {
    pub(crate) least: u64,
    pub(crate) most: u64,
}

impl<'de> de::Deserialize<'de> for Sizes {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(SizesVisitor)
    }
}

struct SizesVisitor;

impl Visitor<'_> for SizesVisitor {
    type Value = Sizes;

    fn expecting(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str(r#"a size such as 4096, "64K" or "4K..28K""#)
    }

    fn visit_i64<E: de::Error>(self, bytes: i64) -> Result<Sizes, E> {
        self.visit_str(&bytes.to_string())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Sizes, E> {
        let (least, most) = text.split_once("..").unwrap_or((text, text));
        let (least, most) = (parse_size(least).map_err(E::custom)?, parse_size(most).map_err(E::custom)?);
        if least > most {
            return Err(E::custom(format!("{text:?} runs backwards: put the smaller size first")));
        }
        Ok(Sizes { least, most })
    }
}
