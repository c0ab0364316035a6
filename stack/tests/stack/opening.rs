//! Formatting and opening, and what is said when they are refused.

use loris_stack::{StackError, unwatched};

use super::*;

fn writes(devices: &[Arc<dyn Device>]) -> u64 {
    devices.iter().map(|device| device.stats().writes + device.stats().flushes).sum()
}

fn refusal(devices: &[&Arc<dyn Device>]) -> String {
    Stack::open(devices.iter().copied().cloned().collect(), &options()).err().unwrap().to_string()
}

#[test]
fn a_refused_format_touches_no_device() {
    let devices = [blank("fast"), blank("slow")];
    let twice = [devices[0].clone(), devices[0].clone()];
    let attempts = [
        (members(&devices), "no-such-policy", Redundancy::Single),
        (members(&devices), "hdd-only", Redundancy::Mirror { copies: 3 }),
        (members(&devices[..1]), "hdd-only", Redundancy::Mirror { copies: 2 }),
        (members(&twice), "hdd-only", Redundancy::Single),
        (
            members(&[devices[0].clone(), Arc::new(MemoryDevice::new("tiny", 1 << 20))]),
            "hdd-only",
            Redundancy::Single,
        ),
    ];
    for (members, policy, redundancy) in attempts {
        assert!(Stack::format(members, policy, redundancy, &options()).is_err());
        assert_eq!(writes(&devices), 0);
    }
}

#[test]
fn ids_follow_from_the_seed() {
    let ids = |seed| {
        let mut options = options();
        options.seed = seed;
        let stack = pool(&options).1;
        (stack.pool().id(), stack.device_id("fast").unwrap(), stack.device_id("slow").unwrap())
    };
    assert_eq!(ids(1), ids(1));
    assert!(ids(1).0 != ids(2).0 && ids(1).1 != ids(2).1 && ids(1).1 != ids(1).2);
}

#[test]
fn no_write_is_accepted_behind_the_last_checkpoint() {
    let (_, stack) = pool(&options());
    let file = add_file(&stack, Inode::ROOT, "open", 5000);
    stack.close().unwrap();
    assert!(stack.naming().write(file, 0, b"late").unwrap_err().to_string().contains("being closed"));
    assert_eq!(stack.naming().read(file, 0, &mut [0; 9000]).unwrap(), 5000);
}

#[test]
fn a_blank_device_beside_members_is_a_missing_member() {
    let (devices, stack) = pool(&options());
    stack.close().unwrap();
    let wiped = blank("wiped");
    let message = refusal(&[&wiped, &devices[1]]);
    assert!(
        ["wiped is not formatted", "fast", "-o degraded"].iter().all(|words| message.contains(words)),
        "{message}"
    );
    assert!(refusal(&[&wiped]).contains("loris format"));
    assert!(refusal(&[]).contains("no device"));

    let mut degraded = options();
    degraded.degraded = true;
    assert!(Stack::open(vec![wiped.clone(), devices[1].clone()], &degraded).is_ok());
    assert_eq!(writes(&[wiped]), 0);
}

#[test]
fn a_member_of_another_pool_is_refused() {
    let mut other = options();
    other.seed = 1;
    let (ours, theirs) = (pool(&options()).0, pool(&other).0);
    assert!(refusal(&[&ours[0], &theirs[1]]).contains("another pool"));
}

#[test]
fn a_read_only_pool_replays_its_log_and_writes_nothing() {
    let (devices, stack) = pool(&options());
    let file = add_file(&stack, Inode::ROOT, "logged", 5000);
    stack.naming().fsync(file).unwrap();
    let (before, mut options) = (writes(&devices), options());
    assert_eq!(Stack::check(devices.clone(), &options).unwrap(), []);
    options.read_only = true;
    let stack = Stack::open(devices.clone(), &options).unwrap();
    assert_eq!(stack.naming().read(file, 0, &mut [0; 9000]).unwrap(), 5000);
    assert!(stack.naming().write(file, 0, b"x").is_err());
    assert!(matches!(stack.move_to(file, "ssd", &mut unwatched), Err(StackError::ReadOnly)));
    assert_eq!(stack.locate(file, &mut unwatched).unwrap().location.bytes["hdd"], 5000);
    assert!(stack.settle());
    stack.close().unwrap();
    assert_eq!(writes(&devices), before);
}

#[test]
fn a_member_cannot_be_added_again_nor_a_device_to_an_unknown_tier() {
    let (devices, stack) = pool(&options());
    let spare = blank("spare");
    let add = |device: &Arc<dyn Device>, tier| {
        stack.add_device(NewDevice::new(device.clone(), tier, DeviceKind::Hdd), false, &mut unwatched)
    };
    assert!(matches!(add(&devices[1], "hdd"), Err(StackError::Repeated { .. })));
    assert!(add(&spare, "tape").unwrap_err().to_string().contains("ssd, hdd"));
    assert_eq!(writes(std::slice::from_ref(&spare)), 0);
    let id = add(&spare, "hdd").unwrap();
    assert_eq!(stack.device_id(&id.to_string()).unwrap(), id);
    stack.remove_device(id, &mut unwatched).unwrap();
    assert_eq!(Arc::strong_count(&spare), 1, "a device that has left is closed");
}
