//! The long operations: on large trees, on changing ones, cancelled and throttled.

use std::ops::ControlFlow;
use std::time::Duration;

use loris_stack::{Advance, StackError, unwatched};

use super::*;

fn on_ssd(stack: &Stack) -> u64 {
    stack.locate(Inode::ROOT, &mut unwatched).unwrap().location.bytes["ssd"]
}

#[test]
fn a_wide_and_deep_tree_is_moved_and_summed_with_each_file_once() {
    let (_, stack) = pool(&options());
    let mut directory = Inode::ROOT;
    for index in 0..200 {
        let file = add_file(&stack, Inode::ROOT, &index.to_string(), 8192);
        directory = stack.naming().mkdir(directory, b"deeper", 0o755, &Caller::ROOT).unwrap().inode;
        stack.naming().link(file, directory, b"link").unwrap();
    }
    let deepest = add_file(&stack, directory, "last", 8192);
    let report = stack.move_to(Inode::ROOT, "ssd", &mut unwatched).unwrap();
    assert_eq!((report.files, report.copied_bytes, on_ssd(&stack)), (201, 201 * 8192, 201 * 8192));
    assert_eq!(stack.path_of(deepest.file()).unwrap().to_str().unwrap(), "deeper/".repeat(200) + "last");
}

#[test]
fn files_may_vanish_while_their_tree_is_moved() {
    let (_, stack) = pool(&options());
    for index in 0..100 {
        add_file(&stack, Inode::ROOT, &index.to_string(), 8192);
    }
    let mut doomed = (0..100).step_by(2);
    let watch = &mut |_| {
        doomed
            .by_ref()
            .take(5)
            .for_each(|name| stack.naming().unlink(Inode::ROOT, name.to_string().as_bytes()).unwrap());
        ControlFlow::Continue(())
    };
    stack.move_to(Inode::ROOT, "ssd", watch).unwrap();
    assert_eq!(on_ssd(&stack), 50 * 8192);
}

#[test]
fn a_cancelled_move_keeps_what_it_did() {
    let (devices, stack) = pool(&options());
    let file = add_file(&stack, Inode::ROOT, "file", 8 << 20);
    let watch = &mut |advance: Advance| {
        if advance.done > 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    assert!(matches!(stack.move_to(file, "ssd", watch), Err(StackError::Cancelled)));
    assert!((1..8 << 20).contains(&on_ssd(&Stack::open(devices, &options()).unwrap())));
}

#[test]
fn a_move_into_a_full_tier_ends_and_says_so() {
    let (_, stack) = pool(&options());
    let file = add_file(&stack, Inode::ROOT, "file", 40 << 20);
    let message = stack.move_to(file, "ssd", &mut unwatched).unwrap_err().to_string();
    assert!(message.contains("the tier ssd is full"), "{message}");
    assert_eq!(stack.verify().unwrap(), []);
}

#[test]
fn a_scrub_keeps_to_its_rate_and_can_be_cancelled_while_it_waits() {
    let options = options();
    let (_, stack) = pool(&options);
    add_file(&stack, Inode::ROOT, "file", 8 << 20);
    let report = stack.scrub(Some(1 << 20), &mut unwatched).unwrap();
    assert!(report.verified_bytes >= 8 << 20);
    assert!((7..=10).contains(&options.clock.now().as_secs()), "{:?}", options.clock.now());

    let end = options.clock.now() + Duration::from_secs(1);
    let watch =
        &mut |_| if options.clock.now() < end { ControlFlow::Continue(()) } else { ControlFlow::Break(()) };
    assert!(matches!(stack.scrub(Some(1), watch), Err(StackError::Cancelled)));
    assert!(options.clock.now() < end + Duration::from_secs(1));
}
