//! Naming a member after the kernel's names have shifted.

use std::fs;
use std::os::unix::fs::symlink;

use crate::fixture::{Pool, refuse, succeed};

/// A mounted mirror whose `sdb` has died, and whose `sdc` has that name now. With the ids of those two.
fn shifted() -> Option<(Pool, [String; 2])> {
    let disks = "--hdd hdd.img=64M --hdd sdb=64M --hdd sdc=64M";
    let pool = Pool::formatted_with(&format!("--ssd ssd.img=64M {disks} --redundancy mirror"))?;
    fs::rename(pool.beside("sdc"), pool.beside("sdb")).unwrap();
    pool.devices.replace("ssd.img hdd.img sdb".to_owned());
    pool.mount("degraded,noscan");
    let ids = ids(&pool)[2..].to_vec().try_into().unwrap();
    Some((pool, ids))
}

fn ids(pool: &Pool) -> Vec<String> {
    let status = pool.json("status .");
    status["devices"]
        .as_array()
        .unwrap()
        .iter()
        .map(|device| device["id"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn a_shared_name_means_the_dead_member_to_replace_and_is_refused_by_remove() {
    let Some((pool, [dead, working])) = shifted() else { return };
    let status = String::from_utf8(pool.outside("status mnt").output().unwrap().stdout).unwrap();
    for phrase in
        [format!("{dead} (last seen as "), format!("{working} (now "), format!("replace DIR {dead}")]
    {
        assert!(status.contains(&phrase), "{status}");
    }
    symlink(".", pool.beside("here")).unwrap();
    for spelling in ["sdb", "./sdb", "mnt/../sdb", "here/sdb"] {
        refuse(&mut pool.outside(&format!("device remove mnt {spelling}")), &[&dead, &working]);
    }
    let output = pool.outside("device replace mnt here/sdb new=64M").output().unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stderr).contains(&working),
        "{output:?}"
    );
    assert!(ids(&pool).contains(&working) && !ids(&pool).contains(&dead));
}

#[test]
fn a_link_to_the_working_member_means_that_one() {
    let Some((pool, [dead, working])) = shifted() else { return };
    symlink("sdb", pool.beside("by-id")).unwrap();
    succeed(&mut pool.outside("device replace mnt by-id new=64M"));
    assert!(ids(&pool).contains(&dead) && !ids(&pool).contains(&working));
}

#[test]
fn two_missing_members_of_one_name_need_their_ids() {
    let Some((pool, [first, second])) = shifted() else { return };
    pool.unmount();
    fs::remove_file(pool.beside("sdb")).unwrap();
    pool.devices.replace("ssd.img hdd.img".to_owned());
    pool.mount("degraded,noscan");
    refuse(&mut pool.outside("device replace mnt sdb new=64M"), &[&first, &second]);
    refuse(&mut pool.outside("device remove mnt sdx"), &["has no device", &first]);
    succeed(&mut pool.outside(&format!("device replace mnt {second} new=64M")));
    assert!(ids(&pool).contains(&first) && !ids(&pool).contains(&second));
}
