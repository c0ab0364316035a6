use loris_traces::Recorder;
use tempfile::NamedTempFile;

use super::*;

fn saved(bytes: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    file
}

fn listed(requests: Result<Requests<'_>>) -> Vec<(u64, Operation)> {
    requests.unwrap().map(|request| request.map(|it| (it.file.index, it.operation)).unwrap()).collect()
}

fn write(offset: u64, bytes: u64) -> Operation {
    Operation::Write { offset, bytes, sync: false }
}

const CREATE: Operation = Operation::Create { bytes: 0 };

/// Disk 7 has block 1 written and then blocks 0 to 2 read. Disk 3 is read near 2 TB.
const SPC: &str = "7,8,4096,w,10.0\n7,1,9000,r,10.5\n3,3906250000,512,r,11.0\n7,0,512,r,90011.0\n";

#[test]
fn only_what_is_read_before_it_is_written_is_laid_down() {
    let file = saved(SPC);
    let replay = Replay::open(file.path(), &Options::default()).unwrap();
    let far = 2_000_000_000_000;
    assert_eq!(
        listed(replay.set_up(1)),
        [
            (0, CREATE),
            (0, Operation::Truncate { size: 9512 }),
            (0, write(0, 4096)),
            (0, write(8192, 1320)),
            (1, CREATE),
            (1, Operation::Truncate { size: far + 512 }),
            (1, write(far, 512)),
        ]
    );
    let plan = replay.plan(1).unwrap();
    assert_eq!((plan.requests, plan.working_set_bytes, plan.files), (4, 4 * 4096, 2));
    assert!(plan.bypass_cache);
    assert_eq!(replay.reuse_share(), 0.25);
    assert_eq!(
        listed(replay.requests(1))[..2],
        [(0, write(4096, 4096)), (0, Operation::Read { offset: 512, bytes: 9000 })]
    );
}

#[test]
fn recorded_times_are_kept_but_for_very_long_pauses() {
    let file = saved(SPC);
    let dues = |timing| -> Vec<_> {
        let replay = Replay::open(file.path(), &Options { timing, ..Options::default() }).unwrap();
        replay.requests(1).unwrap().map(|request| request.unwrap().due.map(|due| due.as_millis())).collect()
    };
    assert_eq!(dues(Timing::Recorded), [Some(0), Some(500), Some(1000), Some(3_601_000)]);
    assert_eq!(dues(Timing::FlatOut), [None; 4]);
}

#[test]
fn a_part_of_a_trace_has_the_footprint_and_span_of_that_part() {
    let file = saved(SPC);
    let options = Options { requests_max: Some(3), warm_up_share: 0.7, ..Options::default() };
    let replay = Replay::open(file.path(), &options).unwrap();
    let plan = replay.plan(1).unwrap();
    assert_eq!((plan.requests, plan.warm_up_requests, replay.summary().requests), (3, 2, 4));
    assert_eq!(replay.measured_span().unwrap(), Duration::from_millis(500));
    assert!(plan.notes[0].contains("The first 3 are replayed"), "{}", plan.notes[0]);
}

#[test]
fn a_recording_gets_its_small_files_whole_and_its_huge_ones_sparse() {
    let mut recorder = Recorder::new(Vec::new()).unwrap();
    recorder.record(Duration::ZERO, 50, Direction::Read, 4096..8192, 10_000).unwrap();
    recorder.record(Duration::ZERO, 60, Direction::Read, 8192..12_288, 1 << 40).unwrap();
    recorder.record(Duration::ZERO, 70, Direction::Write, 0..4096, 100).unwrap();
    let file = saved(recorder.finish().unwrap());
    let replay = Replay::open(file.path(), &Options::default()).unwrap();
    let writes: Vec<_> = listed(replay.set_up(1))
        .into_iter()
        .filter(|(_, it)| matches!(it, Operation::Write { .. }))
        .collect();
    assert_eq!(writes, [(0, write(0, 10_000)), (1, write(8192, 4096))]);
    assert_eq!(listed(replay.requests(1))[2], (2, write(0, 100)));
    assert_eq!(replay.plan(1).unwrap().idle_bytes, 8192);
}

#[test]
fn what_cannot_be_replayed_is_refused_with_the_remedy() {
    let refusal = |path: &Path, options| Replay::open(path, &options).unwrap_err().to_string();
    let untimed = saved("1 1 0 0\n2 1 0 0\n");
    let recorded = Options { timing: Timing::Recorded, ..Options::default() };
    assert!(refusal(untimed.path(), recorded).contains("--trace-timing flat-out"));
    assert!(
        refusal(untimed.path(), Options { warm_up_share: 1.0, ..Options::default() }).contains("below 100%")
    );
    assert!(refusal(untimed.path().parent().unwrap(), Options::default()).contains("not a regular file"));

    let replay = Replay::open(untimed.path(), &Options::default()).unwrap();
    std::fs::write(&untimed, "1 1 0 0\n").unwrap();
    let error = replay.requests(1).unwrap().find_map(Result::err).unwrap();
    assert!(error.to_string().contains("changed during the comparison"), "{error}");
}
