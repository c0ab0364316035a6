//! When a read is recorded.

use loris_naming::{Atime, NamingOptions};

use crate::fixture::{Fixture, ROOT, with};

/// Whether the access time moves on a first read, a second, one after a write, and one a day later.
fn recorded(options: NamingOptions) -> [bool; 4] {
    let pool = Fixture::new();
    let file = pool.file(ROOT, "f", b"x");
    let pool = pool.reopened(options);
    [(1, false), (1, false), (1, true), (86_400, false)].map(|(seconds, writes)| {
        if writes && !options.read_only {
            pool.wait(1);
            pool.write(file, 0, b"y").unwrap();
        }
        let now = pool.wait(seconds);
        pool.contents(file);
        pool.stat(file).atime == now
    })
}

#[test]
fn each_option_records_the_reads_that_it_should() {
    let atime = |atime| with(|options: &mut NamingOptions| options.atime = atime);
    assert_eq!(recorded(atime(Atime::Relative)), [true, false, true, true]);
    assert_eq!(recorded(atime(Atime::Always)), [true; 4]);
    assert_eq!(recorded(atime(Atime::Never)), [false; 4]);
    assert_eq!(recorded(with(|options: &mut NamingOptions| options.read_only = true)), [false; 4]);
}
