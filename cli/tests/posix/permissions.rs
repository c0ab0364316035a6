//! ACLs, and the setuid, setgid and sticky bits.

use crate::fixture::{NOBODY, Pool, has, is_root};

/// A pool, and the start of a script in which `nobody COMMAND` runs a command without privileges.
fn shared() -> Option<(Pool, String)> {
    let pool = (is_root() && has("setpriv")).then(|| Pool::mounted(""))??;
    Some((pool, format!("nobody() {{ setpriv --reuid {NOBODY} --regid {NOBODY} --groups 77 \"$@\"; }};")))
}

#[test]
fn a_default_acl_is_inherited_and_enforced() {
    let Some((pool, start)) = has("setfacl").then(shared).flatten() else { return };
    pool.sh(&format!("mkdir d; setfacl -dm u:{NOBODY}:rwx,o::- d; umask 077; mkdir d/e; echo hello >d/e/f"));
    pool.remount();
    let script = "stat -c %a d/e d/e/f; nobody cat d/e/f; chmod g-r d/e/f; nobody cat d/e/f || echo refused";
    assert_eq!(pool.sh(&format!("{start} {script}")), "770\n660\nhello\nrefused\n");
    pool.unmount_and_check();
}

#[test]
fn every_unprivileged_change_of_contents_clears_setuid() {
    let Some((pool, start)) = shared() else { return };
    for change in [
        "echo x >>f",
        ": >f",
        "truncate -s 9 f",
        "fallocate -l 9000 f",
        "dd if=/dev/zero of=f bs=4K count=1 oflag=direct conv=notrunc",
    ] {
        let script =
            format!("echo x >f; chmod 6777 f; {change}; stat -c %a f; nobody sh -c '{change}'; stat -c %a f");
        assert_eq!(pool.sh(&format!("{start} {script}")), "6777\n777\n", "{change}");
    }
    assert_eq!(pool.sh("chmod 6755 f; chown 1 f; stat -c %a f"), "755\n");
}

#[test]
fn a_new_acl_clears_setgid_unless_the_owner_is_in_the_group() {
    let Some((pool, start)) = has("setfacl").then(shared).flatten() else { return };
    let script = format!(
        "for group in 77 78; do touch f; chown {NOBODY}:$group f; chmod 2755 f; nobody setfacl -m u:5:r f;
         stat -c %a f; rm f; done"
    );
    assert_eq!(pool.sh(&format!("{start} {script}")), "2755\n755\n");
}

#[test]
fn a_shared_directory_hands_down_its_group_and_guards_its_files() {
    let Some((pool, start)) = shared() else { return };
    let script = "mkdir d; chgrp 99 d; chmod 3777 d; touch d/roots; umask 022; nobody mkdir d/own;
                  stat -c '%a %g' d/own; nobody rm -f d/roots || nobody mv d/roots d/moved || ls d";
    assert_eq!(pool.sh(&format!("{start} {script}")), "2755 99\nown\nroots\n");
}

#[test]
fn a_chown_of_nothing_clears_setuid_only_for_the_owner() {
    let Some((pool, start)) = shared() else { return };
    let script = format!(
        "mkdir -m 777 d; cd d; echo x >f; mkfifo p; touch plain; chmod 6777 f p
         for name in f p plain; do nobody chown : $name || echo refused; done
         nobody mv f g; nobody mv g f; sync f; stat -c %a f p
         chown {NOBODY} f; chmod 6777 f; nobody ln f g; nobody rm g; sync f; stat -c %a f
         nobody chown : f; stat -c %a f"
    );
    assert_eq!(pool.sh(&format!("{start} {script}")), "refused\nrefused\n6777\n6777\n6777\n777\n");
}

#[test]
fn setgid_without_execution_goes_only_with_a_change_from_outside_the_group() {
    let Some((pool, start)) = shared() else { return };
    for change in ["echo x >>f", "truncate -s 9 f", "fallocate -l 9000 f", "cat plain 1<>f"] {
        let script = format!(
            "echo y >plain; for group in 77 78; do
                 echo x >f; chgrp $group f; chmod 2666 f; nobody sh -c '{change}'; stat -c %a f
             done"
        );
        assert_eq!(pool.sh(&format!("{start} {script}")), "2666\n666\n", "{change}");
    }
}

#[test]
fn roots_write_takes_capabilities_and_leaves_the_set_id_bits() {
    let Some((pool, _)) = has("setfattr").then(shared).flatten() else { return };
    for change in ["echo x >>f", "truncate -s 9 f", "fallocate -l 9000 f"] {
        let script = format!(
            "echo x >f; chmod 6755 f; setfattr -n security.capability -v 0x0100000200200000{} f
             {change}; stat -c %a f; getfattr -m - f; chown : f; stat -c %a f",
            "0".repeat(24)
        );
        assert_eq!(pool.sh(&script), "6755\n755\n", "{change}");
    }
}

#[test]
fn a_descriptor_still_writes_after_the_file_has_become_set_id_and_closed_to_others() {
    let Some((pool, start)) = shared() else { return };
    let script = "exec 5>f; chmod 6755 f; nobody sh -c 'echo x >&5'; stat -c '%a %s' f";
    assert_eq!(pool.sh(&format!("{start} {script}")), "755 2\n");
}
