use std::cell::RefCell;
use std::sync::Arc;

use loris_interface::{DeviceKind, VolumeId, conformance};
use loris_physical::{MemoryDevice, format};

use crate::rig::{MIB, assert_sound, checkpoint, identity, options};

#[test]
fn both_layouts_conform_and_stay_sound() {
    for kind in [DeviceKind::Ssd, DeviceKind::Hdd] {
        let modules = RefCell::new(Vec::new());
        conformance::run(&|| {
            let device = Arc::new(MemoryDevice::new("disk", 256 * MIB));
            let module = format(device, identity(kind), options().clock).unwrap();
            module.create_volume(VolumeId::FIRST).unwrap();
            modules.borrow_mut().push(module.clone());
            module
        });
        for module in modules.into_inner() {
            assert_sound(&*module);
            checkpoint(&*module);
            assert_sound(&*module);
        }
    }
}
