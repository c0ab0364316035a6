//! Keeps users' text as text.

/// For a terminal: control characters, and those that turn the writing around, are spelled out.
pub(crate) fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}' => {
                safe.extend(character.escape_unicode());
            }
            _ if character.is_control() => safe.extend(character.escape_default()),
            _ => safe.push(character),
        }
    }
    safe
}

/// For HTML and SVG, between tags or in a quoted attribute.
pub(crate) fn markup(text: &str) -> String {
    printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}

/// For a spreadsheet, which takes a leading apostrophe to mean text. One that splits at semicolons
/// sees a new cell after each of those, whatever the quotes say.
pub(crate) fn cell(text: &str) -> String {
    let guarded = |part: &str| match part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']) {
        true => format!("'{part}"),
        false => part.to_owned(),
    };
    printable(text).split(';').map(guarded).collect::<Vec<_>>().join(";")
}

/// At most `length` characters, with the middle left out: names differ at their ends.
pub(crate) fn shortened(text: &str, length: usize) -> String {
    let characters: Vec<char> = printable(text).chars().collect();
    if characters.len() <= length {
        return characters.into_iter().collect();
    }
    let (start, end) = (length / 2, characters.len() - (length - 1) / 2);
    characters[..start].iter().chain(&['…']).chain(&characters[end..]).collect()
}
