//! Shared mappings.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync, munmap};

use crate::fixture::Pool;

/// Overwrites the start of `file` through a mapping, and returns what `msync` said.
#[allow(unsafe_code, reason = "there is no safe way to map a file")]
pub(crate) fn store(file: &File, data: &[u8]) -> std::io::Result<()> {
    let (length, access) = (data.len(), ProtFlags::READ | ProtFlags::WRITE);
    assert!(length as u64 <= file.metadata()?.len());
    // SAFETY: the mapping is new, lies within the file, and is used only before it is unmapped.
    unsafe {
        let start = mmap(std::ptr::null_mut(), length, access, MapFlags::SHARED, file, 0)?;
        start.cast::<u8>().copy_from_nonoverlapping(data.as_ptr(), length);
        let synced = msync(start, length, MsyncFlags::SYNC);
        munmap(start, length)?;
        Ok(synced?)
    }
}

#[test]
fn a_store_through_a_mapping_is_read_back_and_kept() {
    let Some(pool) = Pool::mounted("") else { return };
    let file = File::create_new(pool.path("f")).unwrap();
    file.set_len(10_000).unwrap();
    store(&file, &[7; 9000]).unwrap();
    file.write_all_at(b"end", 9997).unwrap();
    drop(file);
    pool.remount();
    assert_eq!(fs::read(pool.path("f")).unwrap(), [&[7; 9000][..], &[0; 997], b"end"].concat());
}
