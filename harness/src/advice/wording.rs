//! The advice in plain words, for a terminal and as a page.

use super::{Advice, Choice};
use crate::Comparison;
use crate::report::cases::{groups, standings};
use crate::report::chart::Palette;
use crate::report::escape::{markup, printable};
use crate::report::figures::{bytes, count, percent, seconds, times, whole, wrapped};
use crate::report::page;
use crate::report::table::{Column, aligned};

const BAR_CELLS: usize = 20;
const DAY_S: f64 = 86_400.0;
/// Fewer than this, and a policy has barely begun to learn.
const REQUESTS_ENOUGH: u64 = 100_000;

/// Endurance is sold in decimal terabytes written.
fn wear(bytes_per_year: f64) -> String {
    match bytes_per_year {
        ..1e12 => format!("{} GB", count(bytes_per_year / 1e9)),
        _ => format!("{} TB", count(bytes_per_year / 1e12)),
    }
}

impl Advice {
    /// The answer, a chart of the time saved by size, and the cautions.
    pub fn text(&self) -> String {
        let paragraph = |sentence: &String| wrapped(&printable(sentence), "") + "\n";
        let item = |sentence: &String| format!("- {}\n", wrapped(&printable(sentence), "  "));
        let mut blocks = vec![self.sentences().iter().map(paragraph).collect(), aligned(&self.columns(true))];
        for (heading, sentences) in [("Bear in mind", &self.cautions), ("Conditions", &self.notes)] {
            if !sentences.is_empty() {
                blocks.push(format!("{heading}:\n{}", sentences.iter().map(item).collect::<String>()));
            }
        }
        blocks.join("\n")
    }

    /// The same as a self-contained page, with the charts of the `comparison` that it was read off.
    pub fn html(&self, comparison: &Comparison) -> String {
        let groups = groups(comparison);
        let palette = Palette::new(&standings(&groups));
        let mut body: String = self
            .sentences()
            .iter()
            .map(|sentence| format!("<p class=\"lead\">{}</p>\n", markup(sentence)))
            .collect();
        body += &page::figures_table(&self.columns(false));
        let group = groups.iter().find(|group| group.workload == self.trace);
        body.extend(group.map(|group| page::throughput_section(group, &palette)));
        body += &page::list("Bear in mind", &self.cautions);
        if let Some(group) = group {
            let open =
                self.sizes.iter().position(|size| Some(size) == self.recommended.as_ref()).unwrap_or(0);
            body += &format!("<h2>Each size</h2>\n{}", page::size_tabs(0, group, &palette, open));
        }
        body += &page::list("Conditions", &self.notes);
        page::document(
            "Loris: what SSD to buy",
            &format!("<p class=\"caption\">{}</p>\n{body}", markup(&self.trace)),
        )
    }

    fn sentences(&self) -> Vec<String> {
        let all_ssd =
            self.ssd_only_gain.map(|gain| format!(" Keeping everything on SSD gives {}.", times(gain)));
        let all_ssd = all_ssd.unwrap_or_default();
        let best = self.sizes.iter().map(|size| size.gain).fold(0.0, f64::max);
        let Some(choice) = &self.recommended else {
            return vec![format!(
                "An SSD tier would not pay for this work: no size tried gives more than {} the throughput of \
                 the HDD alone.{all_ssd}",
                times(best)
            )];
        };
        let size = bytes(choice.ssd_bytes as f64);
        let curve = match self.flattens {
            true => format!(
                "The curve flattens there: no larger size saves more than {} of the time, which is {}.{all_ssd}",
                percent(1.0 - 1.0 / best),
                times(best)
            ),
            false => format!("The curve has not flattened by then, the largest size tried.{all_ssd}"),
        };
        let wear = match choice.ssd_written_bytes_per_year {
            Some(per_year) => format!(
                "At the pace of the trace the SSD would be written {} a year: for five years, look for an \
                 endurance (TBW) above {}.",
                wear(per_year),
                wear(per_year * 5.0)
            ),
            None => format!(
                "The trace has no times, so the wear per year is unknown. The SSD is written {} for each \
                 million requests.",
                wear(choice.ssd_written_bytes_per_request * 1e6)
            ),
        };
        vec![
            format!(
                "Get an SSD with at least {size} for data, {} of the {} that this work touches. It gives {} the \
                 throughput of the HDD alone, so the work takes {} less time.",
                percent(choice.ssd_share),
                bytes(self.working_set_bytes as f64),
                times(choice.gain),
                percent(choice.time_saved)
            ),
            curve,
            format!("The best policy at that size is {}.", choice.policy),
            wear,
        ]
    }

    fn columns(&self, with_bars: bool) -> Vec<Column> {
        let bar = |size: &Choice| {
            let eighths = (size.time_saved.max(0.0) * (BAR_CELLS * 8) as f64).round() as usize;
            let part = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8];
            let mark = if Some(size) == self.recommended.as_ref() { " <" } else { "" };
            format!("{:<width$}", format!("{}{part}{mark}", "█".repeat(eighths / 8)), width = BAR_CELLS + 2)
        };
        let column =
            |heading, cell: &dyn Fn(&Choice) -> String| (heading, self.sizes.iter().map(cell).collect());
        let mut columns: Vec<Column> = vec![
            column("SSD", &|size| bytes(size.ssd_bytes as f64)),
            column("share", &|size| percent(size.ssd_share)),
            column("gain", &|size| times(size.gain)),
            column("time saved", &|size| percent(size.time_saved)),
            column("", &|size| if with_bars { bar(size) } else { String::new() }),
            column("hits", &|size| percent(size.ssd_hit_ratio)),
            column("wear a year", &|size| size.ssd_written_bytes_per_year.map(wear).unwrap_or_default()),
            column("best policy", &|size| printable(&size.policy)),
        ];
        columns.retain(|column| column.1.iter().any(|cell| !cell.is_empty()));
        columns
    }

    pub(super) fn doubts(&self) -> Vec<String> {
        let (summary, replayed) = (&self.summary, self.replayed_requests);
        let span_s = summary.duration.as_secs_f64();
        let mut doubts = Vec::new();
        if replayed < summary.requests {
            doubts.push(format!(
                "Only the first {} of {} requests were replayed, and the rest may touch more data. Give \
                 --trace-requests {} for all.",
                whole(replayed),
                whole(summary.requests),
                summary.requests
            ));
        }
        if replayed < REQUESTS_ENOUGH {
            doubts.push(format!(
                "{} requests are few: policies have had little to learn from, so take the gains as rough.",
                whole(replayed)
            ));
        }
        if span_s == 0.0 {
            doubts.push(
                "Without times there is no telling whether the HDD alone already keeps up with this work."
                    .into(),
            );
        } else {
            if span_s < DAY_S {
                doubts.push(format!(
                    "The trace covers only {}. Longer work touches more data, so the size is a lower bound, and \
                     the wear assumes this pace around the clock. Record a day or more.",
                    seconds(span_s)
                ));
            }
            let pace = summary.requests as f64 / span_s;
            if pace < self.hdd_only_ops_per_s / 2.0 {
                doubts.push(format!(
                    "The trace averages {} requests a second and the HDD alone can serve {}, so an SSD would \
                     shorten waits and bursts rather than get more done.",
                    count(pace),
                    count(self.hdd_only_ops_per_s)
                ));
            }
        }
        if self.reuse_share < 0.2 {
            doubts.push(format!(
                "Only {} of the requests return to data that was used before, so any gain comes from taking \
                 writes, or from data that happened to start on the SSD.",
                percent(self.reuse_share)
            ));
        }
        if summary.dropped > 0 {
            doubts.push(format!("{} requests were dropped during the recording.", whole(summary.dropped)));
        }
        doubts
    }
}
