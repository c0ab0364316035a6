//! Fetching what programs have stored through shared mappings.
//!
//! The kernel sends those pages when a mapping is synced or ends, or after half a minute. On FUSE,
//! `sync` does not wait for them. The only way to ask for them also drops the file's clean pages, so
//! `/proc` is searched for the few files that need it.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use super::channel::Channel;
use crate::Inode;

/// Any process can keep its own entry in `/proc` from being read, for as long as it likes.
const SEARCH_TIME_MAX: Duration = Duration::from_secs(1);
/// The fixed inode number of the PID namespace from which all processes can be seen.
const FIRST_PID_NAMESPACE: u64 = 0xEFFF_FFFC;

/// Returns once the kernel has sent the dirty pages of the mount `device_number`, which are all in
/// the files `cached`. If it cannot be told which of those are mapped, all are taken to be.
pub(super) fn write_back(channel: &Channel, device_number: Option<u64>, mut cached: Vec<Inode>) {
    if let Some(mapped) = device_number.filter(|_| !cached.is_empty()).and_then(search_briefly) {
        cached.retain(|inode| mapped.contains(inode));
    }
    for inode in cached {
        channel.drop_pages(inode, 0..u64::MAX);
    }
}

fn search_briefly(device_number: u64) -> Option<BTreeSet<Inode>> {
    let (sender, result) = std::sync::mpsc::channel();
    let search = move || _ = sender.send(search(device_number));
    std::thread::Builder::new().name("loris-mappings".into()).spawn(search).ok()?;
    result.recv_timeout(SEARCH_TIME_MAX).ok().flatten()
}

/// The files that may have dirty pages, or `None` if some processes are out of sight.
fn search(device_number: u64) -> Option<BTreeSet<Inode>> {
    fs::metadata("/proc/self/ns/pid").ok().filter(|namespace| namespace.ino() == FIRST_PID_NAMESPACE)?;
    let device = format!("{:02x}:{:02x}", rustix::fs::major(device_number), rustix::fs::minor(device_number));
    let mut found = BTreeSet::new();
    for entry in fs::read_dir("/proc").ok()?.flatten() {
        if !entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit) {
            continue;
        }
        // The first thread may have ended before the others, and then shows no mappings.
        for thread in fs::read_dir(entry.path().join("task")).into_iter().flatten().flatten() {
            let maps = match read(&thread.path().join("maps")) {
                Ok(maps) if maps.is_empty() => continue,
                Ok(maps) => maps,
                Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => return None,
                Err(_) => continue,
            };
            // The longer list takes a walk of the page tables.
            if maps.lines().any(|line| shared_mapping(line, &device).is_some()) {
                found.extend(changeable(&read(&thread.path().join("smaps")).unwrap_or(maps), &device));
            }
            break;
        }
    }
    Some(found)
}

fn read(path: &Path) -> std::io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(path)?).into_owned())
}

/// The file of a line of `maps` and whether it is writable, if it is a shared mapping on `device`.
fn shared_mapping(line: &str, device: &str) -> Option<(Inode, bool)> {
    let mut fields = line.split_ascii_whitespace().skip(1);
    let (access, found, inode) = (fields.next()?, fields.nth(1)?, fields.next()?);
    (access.ends_with('s') && found == device).then_some((Inode(inode.parse().ok()?), access.contains('w')))
}

/// The files in `smaps` with a shared mapping that is writable, or was and still has dirty pages.
fn changeable(smaps: &str, device: &str) -> Vec<Inode> {
    let (mut files, mut current) = (Vec::new(), None);
    for line in smaps.lines() {
        match line.split_ascii_whitespace().take(2).collect::<Vec<_>>()[..] {
            ["Shared_Dirty:" | "Private_Dirty:", size] if size != "0" => files.extend(current),
            [key, ..] if key.ends_with(':') => {}
            _ => {
                let mapping = shared_mapping(line, device);
                current = mapping.map(|(inode, _)| inode);
                files.extend(mapping.filter(|(_, writable)| *writable).map(|(inode, _)| inode));
            }
        }
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_shared_mappings_that_can_have_been_changed_count() {
        let smaps = "\
            1000-2000 rw-s 00000000 07:03 11   /mnt/writable\nShared_Dirty:  0 kB\n\
            2000-3000 r--s 00000000 07:03 12   /mnt/clean\nShared_Dirty:  0 kB\nPrivate_Dirty:  0 kB\n\
            3000-4000 r--s 00000000 07:03 13   /mnt/protected since\nPrivate_Dirty:  4 kB\nVmFlags: rd sh\n\
            4000-5000 rw-p 00000000 07:03 14   /mnt/private\nPrivate_Dirty:  4 kB\n\
            5000-6000 rw-s 00000000 07:04 15   /elsewhere\nPrivate_Dirty:  4 kB\n";
        assert_eq!(changeable(smaps, "07:03"), [Inode(11), Inode(13)]);
    }
}
