//! Each text format is recognised, and read in its own units.

use crate::{Row, read, summary};

pub(crate) const MSR: &str = "\
128166372000000000,web,0,Read,8192,4096,310
128166372000000250,web,1,Write,1048576,512,95
128166372010000000,mail,0,Read,8192,65536,1200
";
pub(crate) const SPC: &str = "0,16,4096,R,0.250000\n3,2048,512,w,0.250025\n0,20,8192,r,1.25\n";
pub(crate) const CLOUD_PHYSICS: &str =
    "version,time,op,size,lbn\n1,500,28,4096,16\n1,500,2a,512,2048\n1,501,35,0,0\n1,502,88,1024,16\n";
pub(crate) const TENCENT: &str = "1600000001,16,8,0,1001\n1600000000,2048,1,1,1002\n1600000003,16,8,0,1001\n";
pub(crate) const DISKSIM: &str = "5000 0 16 8 1\n30000 2 2048 16 0\n1005000 0 16 8 1";
pub(crate) const ARC: &str = "16 8 0 0\n2048 1 0 1\n16 8 0 2\n";
pub(crate) const FIO_2: &str = "\
fio version 2 iolog
/data/my file add
/data/my file open
/data/my file read 8192 4096
/data/my file wait 250 0
/data/other write 0 512
/data/other sync 0 0
/data/my file close
";
pub(crate) const FIO_3: &str =
    "fio version 3 iolog\n10 a add\n90 a open\n100 a write 8192 4096\n350 a read 0 512\n400 a trim 0 512\n";
pub(crate) const BLKPARSE: &str = "\
  8,0    1        1     0.000000000   697  Q   R 16 + 8 [cat]
  8,0    1        2     0.000001000   697  G   R 16 + 8 [cat]
  8,0    1        0     0.000002000     0  m   N cfq697 insert_request
  8,0    1        3     0.000010000   697  Q FWS [jbd2/sda1-8]
  8,16   0        4     0.000025000   698  Q FWFS 2048 + 1 [Web Content]
  8,0    1        5     0.000030000   697  Q  DS 64 + 8 [fstrim]
  8,0    1        6     0.000031000   697  Q   R 36 (12 00 00 00 24 00 ..) [smartctl]
  8,0    1        7     0.000900000     0  C   R 16 + 8 [0]
CPU1 (8,0):
 Reads Queued:           1,        4KiB\t Writes Queued:           1,        0KiB
 IO unplugs:             0        \t Timer unplugs:           0

Throughput (R/W): 4444KiB/s / 0KiB/s
Events (8,0): 7 entries
Skips: 0 forward (0 -   0.0%)
";

#[track_caller]
fn check(text: &str, format: &str, rows: &[Row], skipped: u64) {
    assert_eq!(read(text, "auto").unwrap(), rows);
    assert_eq!(read(text, format).unwrap(), rows);
    assert_eq!((summary(text).format, summary(text).skipped), (format, skipped));
}

#[test]
fn msr_disks_are_told_by_host_and_number() {
    check(
        MSR,
        "msr",
        &[(0, 0, 'r', 8192, 4096), (25, 1, 'w', 1 << 20, 512), (1_000_000, 2, 'r', 8192, 65536)],
        0,
    );
}

#[test]
fn spc_has_sector_offsets_and_byte_sizes() {
    check(
        SPC,
        "spc",
        &[(0, 0, 'r', 8192, 4096), (25, 1, 'w', 1 << 20, 512), (1_000_000, 0, 'r', 10_240, 8192)],
        0,
    );
}

#[test]
fn cloudphysics_has_scsi_commands() {
    let rows = [(0, 0, 'r', 8192, 4096), (0, 0, 'w', 1 << 20, 512), (2_000_000, 0, 'r', 8192, 1024)];
    check(CLOUD_PHYSICS, "cloudphysics", &rows, 1);
}

#[test]
fn tencent_keeps_its_order_where_time_steps_back() {
    check(
        TENCENT,
        "tencent",
        &[(0, 0, 'r', 8192, 4096), (0, 1, 'w', 1 << 20, 512), (2_000_000, 0, 'r', 8192, 4096)],
        0,
    );
}

#[test]
fn disksim_counts_whole_nanoseconds_or_fractional_milliseconds() {
    let rows = [(0, 0, 'r', 8192, 4096), (25, 1, 'w', 1 << 20, 8192), (1000, 0, 'r', 8192, 4096)];
    check(DISKSIM, "disksim", &rows, 0);
    check("0.005 0 16 8 1\n0.030 2 2048 16 0\n1.005 0 16 8 1\n", "disksim", &rows, 0);
}

#[test]
fn arc_has_only_reads_and_no_times() {
    check(ARC, "arc", &[(0, 0, 'r', 8192, 4096), (0, 0, 'r', 1 << 20, 512), (0, 0, 'r', 8192, 4096)], 0);
}

#[test]
fn fio_takes_its_times_from_waits_or_stamps() {
    check(FIO_2, "fio", &[(0, 0, 'r', 8192, 4096), (250, 1, 'w', 0, 512)], 1);
    check(FIO_3, "fio", &[(0, 0, 'w', 8192, 4096), (250, 0, 'r', 0, 512)], 1);
}

#[test]
fn blkparse_counts_only_queued_reads_and_writes() {
    check(BLKPARSE, "blkparse", &[(0, 0, 'r', 8192, 4096), (25, 1, 'w', 1 << 20, 512)], 3);
}

#[test]
fn overlapping_bytes_count_once_for_each_disk() {
    let summary = summary(SPC);
    assert_eq!((summary.requests, summary.reads, summary.targets), (3, 2, 2));
    assert_eq!((summary.read_bytes, summary.written_bytes, summary.distinct_bytes), (12_288, 512, 10_752));
}
