//! While a pool is mounted, a lost page fails the calls that need it, and no others.

use loris_naming::{Caller, Inode, Kind, NamingError, RenameMode};
use rustix::io::Errno;

use super::damage::{Sort, blocks};
use super::estate::{Ending, Estate};
use super::repair::repaired;
use crate::scene::*;

#[test]
fn renaming_and_removing_everything_beside_a_lost_page_does_not_halt_the_pool() {
    let estate = Estate::new(setup("hdd-only"), Ending::Unmounted);
    let mut refused = 0;
    for damage in &blocks(&estate)[&Sort::Page] {
        println!("{damage:?}");
        let rack = damage.done_to(&estate);
        let Ok(stack) = open_without(&rack, &[]) else { continue };
        let naming = stack.naming();
        let paths = estate
            .files
            .iter()
            .rev()
            .filter(|(path, _)| !path.starts_with("snapshot") && !path.ends_with("volume"));
        for (path, item) in paths.filter(|(path, _)| path.file_name().is_some()) {
            let name = path.file_name().unwrap().as_encoded_bytes();
            let removed = naming.resolve(path.parent().unwrap()).and_then(|parent| match item.kind {
                Kind::Directory => naming.rmdir(parent, name),
                _ => match naming.rename(parent, name, parent, b"going", RenameMode::NoReplace) {
                    Ok(()) => naming.unlink(parent, b"going"),
                    Err(_) => naming.unlink(parent, name),
                },
            });
            match removed {
                Ok(()) | Err(NamingError::NotEmpty) => {}
                Err(error) if error.errno() == Errno::IO.raw_os_error() => refused += 1,
                Err(error) => panic!("{path:?}: {error}"),
            }
        }
        let made = naming.create(Inode::ROOT, b"new", 0o644, &Caller::ROOT);
        assert!(made.err().is_none_or(|error| error.errno() == Errno::IO.raw_os_error()));
        stack.close().unwrap();
        repaired(&rack);
    }
    assert!(refused > 0);
}
