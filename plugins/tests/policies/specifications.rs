//! Naming policies and giving them parameters.

use loris_logical::plugin::{Context, Parameter, Plugin, Policy, SpecError};
use loris_plugins::{DEFAULT_POLICY, registry};

fn complaint(spec: &str) -> String {
    registry().check(spec).expect_err("a bad specification").to_string()
}

#[test]
fn every_default_is_a_value_that_its_parameter_takes() {
    let registry = registry();
    registry.check(DEFAULT_POLICY).unwrap();
    let policies = registry.policies().map(|info| (format!("{}:", info.name), info));
    let collectors = registry.collectors().map(|info| (format!("cache:collector={},", info.name), info));
    for (start, info) in policies.chain(collectors) {
        let pairs: Vec<_> =
            info.parameters.iter().map(|one| format!("{}={}", one.name, one.default)).collect();
        registry.check(&(start + &pairs.join(","))).unwrap();
    }
}

#[test]
fn a_slip_is_answered_with_the_nearest_name() {
    assert!(complaint("cold-dts").ends_with("did you mean cold-dst?"));
    assert!(complaint("Hystor").ends_with("did you mean hystor?"));
    assert!(complaint("cache:seive=2M").ends_with("did you mean sieve?"));
    assert!(complaint("cache:collector=s3fifo").ends_with("did you mean s3-fifo?"));
    assert!(complaint("zzz").contains("loris policy list"));
}

#[test]
fn a_bad_value_is_refused_with_what_would_do() {
    assert_eq!(
        complaint("cache:chunk=1000"),
        "chunk cannot be \"1000\": it takes a multiple of 4K up to 1G, or off"
    );
    assert!(complaint("measured:allocation=ssd").ends_with("one of striped, flash-first, disk-first"));
    for spec in [
        "cache:chunk=0",
        "cache:sieve",
        "cache:sieve=1M,sieve=2M",
        "cache:small=10%",
        "cache-interval:interval=0s",
        "cache-interval:interval=9999999999999999999s",
        "hystor:update=101%",
        "hystor:update=0.1",
        "hystor:low=90%",
        "measured:delta=NaN",
        "measured:tokens=0",
        "",
    ] {
        assert!(registry().check(spec).is_err(), "{spec}");
    }
    assert_eq!(registry().check(&"x".repeat(600)), Err(SpecError::TooLong(600)));
    assert!(!complaint("\u{1b}[2J").contains('\u{1b}'));
}

#[test]
fn a_plugin_from_outside_is_listed_and_given_its_typed_values() {
    const LIMIT: Parameter<u64> = Parameter::size("limit", "1K", "a limit");
    struct Echo(u64);
    impl Policy for Echo {
        fn save(&self) -> Vec<u8> {
            self.0.to_string().into_bytes()
        }
    }
    let mut registry = registry();
    registry.add_policy(Plugin::policy("echo", "says", |setup| Ok(Echo(setup.get(&LIMIT)?))).with(&LIMIT));
    for (spec, value) in [("echo", "1024"), ("echo: limit = 1.5k", "1536")] {
        assert_eq!(registry.build(spec, &Context::default()).unwrap().save(), value.as_bytes());
    }
    let listed = serde_json::to_value(registry.policies().last()).unwrap();
    assert_eq!(
        listed["parameters"][0],
        serde_json::json!({"name": "limit", "kind": "size", "default": "1K", "help": "a limit"})
    );
}

#[test]
fn the_manual_has_every_plugin_and_parameter() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/policies.md");
    let (manual, registry) = (std::fs::read_to_string(path).unwrap(), registry());
    for info in registry.policies().chain(registry.collectors()) {
        for name in info.parameters.iter().map(|parameter| parameter.name).chain([info.name]) {
            assert!(manual.contains(&format!("`{name}`")), "{name} of {}", info.name);
        }
    }
}
