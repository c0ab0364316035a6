//! What a reader must be told of how a matrix was run.

use loris_interface::format_size;

use super::case::Work;
use super::{Matrix, distinct};
use crate::run::{BYTE_CPU_PS, CALL_CPU_NS};
use crate::{Run, oracle};

pub(super) fn write(matrix: &Matrix, works: &[Work<'_>], runs: &[Run]) -> Vec<String> {
    let mut notes = Vec::new();
    let cache = format_size(matrix.cache_bytes);
    match &matrix.real_devices {
        _ if matrix.policies.is_empty() => {}
        Some(devices) => {
            let hdds: Vec<_> = devices.hdds.iter().map(|hdd| hdd.name()).collect();
            let (ssd, hdds) = (devices.ssd.name(), hdds.join(", "));
            notes.push(format!("Real time, on {ssd} and {hdds}, with a page cache of {cache}."));
        }
        None => {
            let (ssd, hdd) = (matrix.hardware.ssd.name(), matrix.hardware.hdd.name());
            let hdds = if matrix.hardware.hdds == 1 {
                hdd.into()
            } else {
                format!("{} x {hdd}", matrix.hardware.hdds)
            };
            notes.push(format!(
                "Virtual time, on models of {ssd} and {hdds}, with a page cache of {cache}. A request costs {} \
                 microseconds of processor time, and {} ns a byte.",
                CALL_CPU_NS / 1000,
                BYTE_CPU_PS as f64 / 1000.0
            ));
        }
    }
    if !matrix.directories.is_empty() {
        notes.push(
            "Directories ran in real time, through a kernel page cache that was emptied after the set-up and \
             then not limited. What their devices did is not known, and shows as zero."
                .into(),
        );
    }
    let of_plans: Vec<_> = works.iter().flat_map(|work| &work.plan.notes).collect();
    notes.extend(distinct(&of_plans).into_iter().map(|&note| note.clone()));
    notes.extend(nearness_to_oracle(runs));
    notes
}

fn nearness_to_oracle(runs: &[Run]) -> Option<String> {
    let policies: Vec<_> =
        runs.iter().map(|run| &run.policy).filter(|policy| *policy != oracle::NAME).collect();
    let means = distinct(&policies).into_iter().filter_map(|&policy| {
        let shares = runs.iter().filter(|run| run.policy == *policy).filter_map(|run| run.of_oracle);
        Some(format!("{policy} {:.0}%", 100.0 * crate::outcome::geometric_mean(shares)?))
    });
    let means = means.collect::<Vec<_>>().join(", ");
    (!means.is_empty()).then(|| format!("Share of the oracle's throughput, in geometric mean: {means}."))
}
