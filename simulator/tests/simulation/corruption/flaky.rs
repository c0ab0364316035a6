//! Reads that fail now and then, as over a bad cable, give up nothing.

use loris_naming::{Caller, Inode};
use loris_simulator::Fault;
use loris_stack::Stack;

use super::estate::{Ending, Estate, crowded};
use crate::scene::*;

#[test]
fn unreliable_reads_of_a_sound_device_leave_the_pool_sound() {
    let estate = Estate::new(setup("hdd-only"), Ending::Unmounted);
    for one_in in [1, 2, 3] {
        for fault in [Fault::FailReads { one_in }, Fault::FlipReads { one_in }] {
            let rack = estate.copy();
            let stack = open_without(&rack, &[]).unwrap();
            let (naming, crowd) = (stack.naming(), stack.naming().resolve("crowd").unwrap());
            naming.read_directory(crowd, 0, usize::MAX).unwrap();
            rack.devices().iter().for_each(|device| device.inject(fault.clone()));
            for index in 0..70 {
                let _either_way = naming.unlink(crowd, crowded(index).as_bytes());
            }
            let _either_way = naming.mkdir(Inode::ROOT, b"new", 0o755, &Caller::ROOT);
            let _either_way = stack.sync();
            rack.devices().iter().for_each(|device| device.heal());
            let _either_way = stack.close();
            let rack = rack.cut().restore_flushed(0);
            // A device that has dropped out is taken back.
            let stack = open_without(&rack, &[]).unwrap();
            stack.settle();
            stack.close().unwrap();
            assert_eq!(Stack::check(devices_without(&rack, &[]), &options()).unwrap(), [], "{fault:?}");
        }
    }
}
