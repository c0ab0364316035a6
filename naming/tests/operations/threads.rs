//! Many threads at once on a few names.

use loris_naming::{Caller, Inode, RenameMode};
use rustix::io::Errno;

use crate::fixture::{Fixture, ROOT};

#[test]
fn racing_operations_neither_deadlock_nor_break_the_tree() {
    let pool = Fixture::new();
    let work = |seed: u64| {
        let mut state = seed;
        let mut draw = move |bound: usize| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) as usize % bound
        };
        for _ in 0..3000 {
            let mut place = || -> (Inode, &[u8]) {
                let parent = pool.resolve(["", "a", "b", "a/a", "a/b", "b/a"][draw(6)]).unwrap_or(ROOT);
                (parent, [b"a", b"b", b"c"][draw(3)])
            };
            let ((parent, name), (other, other_name)) = (place(), place());
            let found = || pool.lookup(parent, name).map(|found| found.inode);
            let result = match draw(8) {
                0 => pool.mkdir(parent, name, 0, &Caller::ROOT).map(drop),
                1 => pool.create(parent, name, 0, &Caller::ROOT).map(drop),
                2 => pool.rmdir(parent, name),
                3 => pool.unlink(parent, name),
                4 => pool.rename(parent, name, other, other_name, RenameMode::Replace),
                5 => pool.rename(parent, name, other, other_name, RenameMode::Exchange),
                6 => found().and_then(|inode| pool.link(inode, other, other_name)).map(drop),
                _ => found().and_then(|inode| pool.hold(inode)).map(|held| {
                    let _ = pool.unlink(parent, name);
                    assert!(pool.exists(held.inode));
                    pool.release(held.inode, 1);
                }),
            };
            if let Err(error) = result {
                assert!(
                    ![Errno::IO, Errno::ROFS].contains(&Errno::from_raw_os_error(error.errno())),
                    "{error}"
                );
            }
        }
    };
    std::thread::scope(|scope| (0..6).for_each(|seed| drop(scope.spawn(move || work(seed)))));
    assert_eq!(pool.problems(), [""; 0]);
}
