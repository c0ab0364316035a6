//! The physical layer of Loris: layout, allocation and checksums on one device.
