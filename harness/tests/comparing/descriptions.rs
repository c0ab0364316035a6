//! Users' own profiles and workloads, as people save and mistype them.

use std::path::Path;

use loris_harness::Profile;
use loris_harness::workload::{Synthetic, Workload};

use crate::HOT_FIFTH;

const DISK: &str =
    "kind = 'hdd'\nread_mb_per_s = 200\nwrite_mb_per_s = 190.5\nread_iops = 90\nwrite_iops = 80\n";

fn saved<T>(bytes: impl AsRef<[u8]>, load: fn(&str) -> loris_harness::Result<T>) -> Result<T, String> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("mine.toml");
    std::fs::write(&path, bytes).unwrap();
    load(path.to_str().unwrap()).map_err(|error| error.to_string())
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let wide = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{DISK}").encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let plain = saved(DISK, Profile::load).unwrap();
    assert_eq!(plain.name(), "mine");
    let texts = [format!("\u{feff}{DISK}"), DISK.replace('\n', "\r\n")].map(String::into_bytes);
    for bytes in texts.into_iter().chain([wide(u16::to_le_bytes), wide(u16::to_be_bytes)]) {
        assert_eq!(saved(bytes, Profile::load).unwrap(), plain);
    }
    assert_eq!(saved(HOT_FIFTH, Synthetic::load).unwrap().name(), "mine");
}

#[test]
fn a_bad_profile_is_refused_with_its_cause() {
    let cases = [
        (DISK.replace("read_iops", "read_ips"), "line 4: unknown field `read_ips`"),
        (DISK.replace("= 90", "= 9000"), "read_iops is 9000, but its rpm"),
        (DISK.replace("= 200", "= nan"), "read_mb_per_s is NaN"),
        (DISK.replace("= 200", "= 0"), "from 0.1"),
        (format!("{DISK}parallelism = 4"), "remove parallelism"),
        (format!("{}rpm = 5400", DISK.replace("hdd", "ssd")), "an SSD does not seek"),
        ("#".repeat(2 << 20), "at most 1 MiB"),
    ];
    for (text, cause) in cases {
        let refusal = saved(text, Profile::load).unwrap_err();
        assert!(refusal.contains("mine.toml") && refusal.contains(cause), "{refusal}");
    }
    assert!(saved(b"# caf\xe9", Profile::load).unwrap_err().contains("save it as UTF-8"));
    assert!(Profile::load("vertex").unwrap_err().to_string().contains("did you mean vertex3?"));
}

#[test]
fn a_bad_workload_is_refused_with_its_cause() {
    let cases = [
        ("\"16K\"", "\"16 parsecs\"", "line 9: \"16 parsecs\" is not a size"),
        ("\"16K\"", "\"16K..4K\"", "runs backwards"),
        ("\"16K\"", "-1", "is not a size"),
        ("size = \"16K\"", "", "give either size or mean_size"),
        ("set = \"files\"", "set = \"flies\"", "action 1: no set is named \"flies\""),
        ("\"read\"", "\"append\"", "an append needs a size"),
        ("\"read\"", "\"\\u001b[2J\"", "unknown variant ` [2J`"),
        ("hot = 0.2", "hot = 20", "hot is 20"),
        ("hot = 0.2", "skew = nan", "skew is NaN"),
        ("hot = 0.2", "sync = true", "only a write or an append"),
        ("clients = 4", "clients = 0", "clients is 0"),
        ("files = 1000", "files = 9223372036854775807", "must be from 1 to 10000000"),
    ];
    for (good, bad, cause) in cases {
        let refusal = saved(HOT_FIFTH.replace(good, bad), Synthetic::load).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
    assert!(Synthetic::load("web").unwrap().scaled(0.0).is_err());
}

#[test]
fn the_examples_in_the_manual_load() {
    let manual = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/comparing.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    let examples: Vec<_> =
        manual.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next()).collect();
    let [workload, profile] = examples[..] else { panic!("{examples:?}") };
    assert!(saved(workload, Synthetic::load).unwrap().plan(1).unwrap().working_set_bytes > 0);
    assert_eq!(saved(profile, Profile::load).unwrap().kind(), loris_interface::DeviceKind::Hdd);
}
