//! Tells the format from the first lines, and where the requests start.
//!
//! Lines above the first row are titles, and one of them may be a header. A line that is mostly
//! numbers, or whose first cell is one, is never a title, so a bad first row is reported like any other.

use super::fields::{Fields, Separator, is_number, plain_name};
use super::known::{KNOWN, Known};
use super::lines::Line;
use super::table::{Measure, Operations, Table};
use super::{Parsed, Parser, blkparse, fio::Fio};
use crate::error::{Fault, quoted};
use crate::format::Format;
use crate::mapping::{Column, EXAMPLE, Mapping};

/// Returns the parser, and the index in `head` of its first line.
pub(super) fn choose(head: &[Line], format: &Format) -> Result<(Parser, usize), Fault> {
    let Some(top) = head.first() else {
        return Err(Fault::new("it is empty", "give a trace with at least one read or write"));
    };
    let first_row = head.iter().position(|line| blkparse::is_event(&line.text) || is_row(&line.text));
    let titles = &head[..first_row.unwrap_or(head.len())];
    let fio = titles.iter().enumerate().find_map(|(index, line)| Some((Fio::new(&line.text)?, index)));
    let has_events = first_row
        .is_some_and(|first| head[first..].iter().take(2).any(|line| blkparse::is_event(&line.text)));
    match (format, fio, first_row) {
        (Format::Columns(mapping), ..) => mapped(head, mapping),
        (Format::Detect | Format::Fio, Some((fio, index)), _) => {
            Ok((Parser::Fio(fio.map_err(|fault| fault.at(head[index].number))?), index + 1))
        }
        (Format::Fio, None, _) => {
            let remedy = "start the file with `fio version 2 iolog` or `fio version 3 iolog`";
            Err(Fault::new("fio's first line is missing", remedy).at(top.number))
        }
        (Format::Blkparse, _, first) => Ok((Parser::Blkparse, first.unwrap_or(0))),
        (Format::Detect, _, Some(first)) if has_events => Ok((Parser::Blkparse, first)),
        (_, _, Some(first)) => {
            known_table(head, first, format).map(|(table, first)| (Parser::Table(Box::new(table)), first))
        }
        (_, _, None) => Err(unknown(format!("no request follows {}", quoted(&top.text))).at(top.number)),
    }
}

fn is_row(line: &str) -> bool {
    let fields = Separator::of(line).split(line);
    let numbers = fields.iter().filter(|field| is_number(field)).count();
    let starts_like_one =
        Separator::of(line) != Separator::Spaces && fields.first().is_some_and(|it| is_number(it));
    starts_like_one || numbers == fields.len() || numbers >= 2 && numbers * 2 >= fields.len()
}

fn unknown(cause: String) -> Fault {
    Fault::new(cause, format!("say which column is which, as in --trace-format {EXAMPLE}"))
}

/// The separator of most rows, so that one bad row does not decide it.
fn separator_of(rows: &[Line]) -> Separator {
    let all: Vec<_> = rows.iter().take(9).map(|line| Separator::of(&line.text)).collect();
    let votes = |separator: &Separator| all.iter().filter(|other| *other == separator).count();
    all.iter().rev().copied().max_by_key(votes).unwrap_or(Separator::Spaces)
}

/// Which of `titles` is the header of rows of `width` fields. Every line after it must be a row.
fn header_among(titles: &[Line], separator: Separator, width: usize) -> Option<usize> {
    let fits = |line: &Line| separator.split(&line.text).len() == width;
    let is_familiar = |line: &Line| {
        separator.split(&line.text).iter().filter(|name| Known::is_column_name(name)).count() >= 2
    };
    match separator {
        // Any sentence of the right length fits here.
        Separator::Spaces => titles.iter().rposition(|line| fits(line) && is_familiar(line)),
        Separator::Mark(_) => titles.iter().rposition(is_familiar).or_else(|| titles.iter().rposition(fits)),
    }
}

fn known_table(head: &[Line], first: usize, format: &Format) -> Result<(Table, usize), Fault> {
    let lines = &head[first..];
    let separator = separator_of(lines);
    let rows: Vec<Fields<'_>> = lines.iter().map(|line| separator.split(&line.text)).collect();
    let allowed = || KNOWN.iter().filter(|known| *format == Format::Detect || known.format == *format);

    if let Some(index) = header_among(&head[..first], separator, rows[0].len()) {
        let (line, names) = (&head[index], &separator.split(&head[index].text));
        let named = allowed().find_map(|known| Some((known, known.places_in(names)?)));
        let table = match (named, allowed().next()) {
            (Some((known, places)), _) => known.table(separator, Some((places, names.len())), &rows),
            (None, Some(known)) if *format != Format::Detect => known.table(separator, None, &rows),
            _ => {
                let cause = format!(
                    "the header {} is of no known format, so its units are unknown",
                    quoted(&line.text)
                );
                return Err(unknown(cause).at(line.number));
            }
        };
        return Ok((Table { header: Some(line.text.clone()), ..table }, index + 1));
    }

    let mut fits = Vec::new();
    for known in allowed() {
        let table = known.table(separator, None, &rows);
        if *format != Format::Detect {
            return Ok((table, first));
        }
        let reads =
            |line: &Line| matches!(table.parse(&line.text, &mut String::new()), Ok(Parsed::Request(_)));
        let good: Vec<_> =
            lines.iter().zip(&rows).filter(|(line, _)| reads(line)).map(|(_, row)| row.clone()).collect();
        if good.len() * 2 >= rows.len() {
            fits.push((good.len(), (known.is_typical)(&good, separator), table));
        }
    }
    let most = fits.iter().map(|fit| fit.0).max();
    fits.retain(|fit| Some(fit.0) == most);
    let names = fits.iter().map(|fit| fit.2.name).collect::<Vec<_>>().join(" or ");
    fits.retain(|fit| fit.1);
    let row = quoted(&lines[0].text);
    match fits.pop() {
        Some((_, _, table)) if fits.is_empty() => Ok((table, first)),
        _ if names.is_empty() => Err(unknown(format!("{row} is in no known format")).at(lines[0].number)),
        _ => Err(Fault::new(
            format!("the format is ambiguous: {row} could be {names}, or another table"),
            format!("give --trace-format {names}, or map the columns, as in --trace-format {EXAMPLE}"),
        )
        .at(lines[0].number)),
    }
}

fn mapped(head: &[Line], mapping: &Mapping) -> Result<(Parser, usize), Fault> {
    let wanted = mapping.names();
    let names_in = |line: &Line| -> Vec<String> {
        Separator::of(&line.text).split(&line.text).iter().map(|name| plain_name(name)).collect()
    };
    let table = |separator, names: &[String]| {
        let place = |column: &Column| match column {
            Column::Index(index) => *index,
            Column::Name(name) => names.iter().position(|other| *other == plain_name(name)).unwrap_or(0),
        };
        mapped_table(mapping, separator, place)
    };
    if wanted.is_empty() {
        let reads =
            |line: &Line| table(Separator::of(&line.text), &[]).parse(&line.text, &mut String::new()).is_ok();
        let has_number = |line: &Line| {
            let table = table(Separator::of(&line.text), &[]);
            let fields = table.separator.split(&line.text);
            matches!(table.separator, Separator::Mark(_))
                && [table.offset, table.size]
                    .iter()
                    .any(|at| fields.get(at.column).is_some_and(|field| is_number(field)))
        };
        let first =
            head.iter().position(|line| reads(line) || has_number(line) || is_row(&line.text)).unwrap_or(0);
        let separator = separator_of(&head[first..]);
        let header = header_among(&head[..first], separator, separator.split(&head[first].text).len());
        let table = Table { header: header.map(|index| head[index].text.clone()), ..table(separator, &[]) };
        return Ok((Parser::Table(Box::new(table)), header.map_or(first, |index| index + 1)));
    }

    let found = |line: &Line| {
        let names = names_in(line);
        wanted.iter().filter(|name| names.contains(&plain_name(name))).count()
    };
    let index = (0..head.len()).rev().max_by_key(|&index| found(&head[index])).unwrap_or(0);
    let (line, names) = (&head[index], names_in(&head[index]));
    for name in wanted {
        let count = names.iter().filter(|other| **other == plain_name(name)).count();
        if count != 1 {
            let cause =
                format!("the header {} has {count} columns named {}", quoted(&line.text), quoted(name));
            return Err(
                Fault::new(cause, "give the column's exact name, or its number from 1").at(line.number)
            );
        }
    }
    let mut table = table(Separator::of(&line.text), &names);
    table.widths = *table.widths.start()..=names.len().max(*table.widths.start());
    table.header = Some(line.text.clone());
    Ok((Parser::Table(Box::new(table)), index + 1))
}

fn mapped_table(mapping: &Mapping, separator: Separator, place: impl Fn(&Column) -> usize) -> Table {
    let measure = |(column, unit): &(Column, u64)| Measure { column: place(column), unit: *unit };
    let (time, offset, size) =
        (mapping.time.as_ref().map(measure), measure(&mapping.offset), measure(&mapping.size));
    let operations = mapping.operation.as_ref().map(|column| Operations {
        column: place(column),
        reads: mapping.reads.clone(),
        writes: mapping.writes.clone(),
        skipped: &[],
    });
    let disk: Vec<_> = mapping.disk.iter().map(&place).collect();
    let others = time.map(|time| time.column).into_iter().chain(operations.as_ref().map(|it| it.column));
    let last = others.chain(disk.iter().copied()).fold(offset.column.max(size.column), usize::max);
    Table {
        name: "columns",
        separator,
        widths: last + 1..=usize::MAX,
        header: None,
        time,
        time_has_fraction: true,
        operations,
        offset,
        size,
        disk,
        numbers: Vec::new(),
    }
}
