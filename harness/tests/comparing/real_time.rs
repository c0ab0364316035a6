//! The same workloads on real devices and in directories.

use std::sync::Arc;

use loris_harness::workload::Synthetic;
use loris_harness::{Matrix, RealDevices, SsdSize};
use loris_interface::{Device, ManualClock};
use loris_physical::{MemoryDevice, OpenError, Options, probe};

use crate::{matrix, runs};

/// Eight clients that create, append to and delete the same twenty files.
fn crowded(policies: &[&str]) -> Matrix {
    let workload = Synthetic::load("file-server").unwrap().scaled(0.002).unwrap().lengthened(4.0).unwrap();
    matrix(Arc::new(workload), policies)
}

#[test]
fn a_directory_is_left_as_it_was_found() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("mine"), "kept").unwrap();
    let mut matrix = crowded(&[]);
    matrix.directories = vec![directory.path().into()];
    let [run] = runs(&matrix);
    assert_eq!((run.requests, run.measured_requests), (400, 240));
    assert_eq!(run.policy, directory.path().to_str().unwrap());
    let left: Vec<_> = directory.path().read_dir().unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert_eq!(left, ["mine"]);
}

#[test]
fn real_devices_serve_every_request_and_are_left_blank() {
    let devices =
        ["ssd", "hdd"].map(|name| -> Arc<dyn Device> { Arc::new(MemoryDevice::new(name, 256 << 20)) });
    let mut matrix = crowded(&["hdd-only", "cold-dst"]);
    matrix.real_devices = Some(RealDevices::new(devices[0].clone(), vec![devices[1].clone()]));
    let [hdd, hybrid] = runs(&matrix);
    assert_eq!((hdd.requests, hdd.ssd_written_bytes, hybrid.requests), (400, 0, 400));
    assert!(hybrid.ssd_written_bytes > 0);

    matrix.ssd_sizes = vec![SsdSize::Bytes(1 << 30)];
    matrix.policies.remove(0);
    let refusal = matrix.run(&loris_plugins::registry(), &|_| ()).unwrap_err().to_string();
    assert!(refusal.contains("has 256.0 MiB and the run needs 1.2 GiB"), "{refusal}");
    for device in devices {
        let found = probe(device, &Options::new(Arc::new(ManualClock::default())));
        assert!(matches!(found, Err(OpenError::NotFormatted { .. })));
    }
}
