//! A comparison that cannot mean anything says why.

use loris_harness::{Matrix, Profile, SsdSize};
use loris_logical::plugin::{Access, Plugin, Policy, PoolView, Proposals};

use crate::{HOT_FIFTH, described, matrix};

fn refusal(change: impl FnOnce(&mut Matrix)) -> String {
    let mut matrix = matrix(described(HOT_FIFTH), &["cache"]);
    change(&mut matrix);
    matrix.run(&loris_plugins::registry(), &|_| panic!("it was not refused at once")).unwrap_err().to_string()
}

#[test]
fn bad_settings_are_refused_before_anything_runs() {
    let huge = described(&HOT_FIFTH.replace("16K", "1T"));
    let refusals = [
        (refusal(|it| it.policies.push("hot-dts".into())), "hot-dst"),
        (refusal(|it| it.policies.push("oracel".into())), "did you mean oracle?"),
        (refusal(|it| it.policies.push("oracle:chunk=4K".into())), "takes no parameters"),
        (refusal(|it| it.workloads.push(it.workloads[0].clone())), "two workloads are named"),
        (refusal(|it| it.workloads = vec![huge]), "the limit is 512.0 GiB"),
        (refusal(|it| it.seeds.clear()), "this one has 0"),
        (refusal(|it| it.ssd_sizes = vec![SsdSize::Share(f64::NAN)]), "an SSD size is"),
        (refusal(|it| it.hardware.hdds = 0), "1 to 16 HDDs"),
        (refusal(|it| it.hardware.ssd = Profile::load("hdd").unwrap()), "profile of an HDD"),
        (refusal(|it| it.cache_bytes = 4096), "at least 1.0 MiB"),
        (refusal(|it| it.directories.push("/no/such/directory".into())), "not a directory"),
    ];
    for (refusal, cause) in refusals {
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn an_ssd_size_is_a_share_or_a_size() {
    assert_eq!("12.5 %".parse::<SsdSize>().unwrap(), SsdSize::Share(0.125));
    assert_eq!("1.5g".parse::<SsdSize>().unwrap(), SsdSize::Bytes(3 << 29));
    for text in ["25", "0.25", "0%", "-5%", "nan%", "inf%", "1001%", "15E", "%", ""] {
        assert!(text.parse::<SsdSize>().is_err(), "{text}");
    }
}

struct Broken;

impl Policy for Broken {
    fn observe(&mut self, _: &Access, _: &PoolView, _: &mut Proposals) {
        panic!("broken on purpose");
    }
}

#[test]
fn the_figures_of_a_stand_in_are_not_passed_off_as_a_broken_policys() {
    let mut registry = loris_plugins::registry();
    registry.add_policy(Plugin::policy("broken", "Panics", |_| Ok(Broken)));
    let failure = matrix(described(HOT_FIFTH), &["broken"]).run(&registry, &|_| ()).unwrap_err().to_string();
    assert!(failure.contains("under \"broken\" failed: the policy was set aside"), "{failure}");
}
