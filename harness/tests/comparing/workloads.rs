//! The built-in workloads are what their descriptions say.

use std::collections::BTreeMap;

use loris_harness::workload::{FileKey, Operation, Request, Synthetic, Workload};

fn requests(name: &str) -> Vec<Request> {
    Synthetic::load(name).unwrap().scaled(0.05).unwrap().requests(1).unwrap().map(Result::unwrap).collect()
}

/// How often each file of the first set is read, the most read first.
fn reads(requests: &[Request]) -> Vec<(usize, u64)> {
    let mut counts = BTreeMap::<u64, usize>::new();
    let reads =
        requests.iter().filter(|it| it.file.set == 0 && matches!(it.operation, Operation::Read { .. }));
    reads.for_each(|request| *counts.entry(request.file.index).or_default() += 1);
    let mut counts: Vec<_> = counts.into_iter().map(|(index, count)| (count, index)).collect();
    counts.sort_by(|a, b| b.cmp(a));
    counts
}

#[test]
fn every_request_is_valid_and_the_plan_has_counted_them() {
    for name in Synthetic::names() {
        let workload = Synthetic::load(name).unwrap().scaled(0.02).unwrap();
        let plan = workload.plan(3).unwrap();
        let (mut sizes, mut most_bytes) = (BTreeMap::<FileKey, u64>::new(), 0);
        for request in workload.set_up(3).unwrap().chain(workload.requests(3).unwrap()).map(Result::unwrap) {
            match request.operation {
                Operation::Create { bytes } => assert_eq!(sizes.insert(request.file, bytes), None),
                Operation::Read { offset, bytes } => {
                    assert!(offset + bytes <= sizes[&request.file], "{name}")
                }
                Operation::Write { offset, bytes, .. } => {
                    assert!(offset <= sizes[&request.file], "{name} leaves a hole");
                    sizes.insert(request.file, sizes[&request.file].max(offset + bytes));
                }
                Operation::Delete => assert!(sizes.remove(&request.file).is_some()),
                _ => assert!(sizes.contains_key(&request.file)),
            }
            most_bytes = most_bytes.max(sizes.values().map(|size| size.next_multiple_of(4096)).sum());
        }
        let planned_bytes = plan.working_set_bytes + plan.idle_bytes;
        assert!(most_bytes <= planned_bytes && planned_bytes < most_bytes / 10 * 11, "{name}");
        assert_eq!(workload.requests(3).unwrap().count() as u64, plan.requests, "{name}");
    }
}

#[test]
fn the_web_server_reads_ten_pages_for_each_append_and_zipf_favours_a_few() {
    let (web, zipf) = (requests("web"), requests("web-zipf"));
    let appends =
        web.iter().filter(|it| matches!(it.operation, Operation::Write { bytes: 16384, .. })).count();
    assert_eq!(appends, web.len() / 11);
    let top_tenth = |requests: &[Request]| {
        reads(requests)[..125].iter().map(|(count, _)| *count).sum::<usize>() as f64 / requests.len() as f64
    };
    assert!(top_tenth(&web) < 0.2 && top_tenth(&zipf) > 0.5);
    assert!(zipf.iter().all(|request| request.file.set != 1), "the newer pages are never used");
}

#[test]
fn the_hot_fifth_shifts_to_other_files() {
    let shifting = requests("shifting");
    let (first, second) = (reads(&shifting[..2000]), reads(&shifting[2000..4000]));
    assert!((250..=300).contains(&first.len()) && (250..=300).contains(&second.len()));
    assert!(first.iter().all(|(_, index)| second.iter().all(|(_, other)| index != other)));
}

#[test]
fn a_backup_reads_every_file_and_then_rests() {
    let backup = requests("backup-scan");
    assert!(reads(&backup[..1500]).len() <= 200 && reads(&backup[3100..4500]).len() <= 200);
    assert_eq!(reads(&backup[1500..3100]).len(), 1000);
}
