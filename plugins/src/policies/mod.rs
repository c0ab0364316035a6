//! The policies. Each has a file with a `plugin()`, and a line in [`register`].

mod architecture;
mod auto;
mod cache;
mod cache_writeback;
mod cold_dst;
mod hot_dst;
mod hro;
mod hystor;
mod measured;
mod mirror;
mod one_tier;
mod pass;
mod stripe;

use loris_logical::plugin::Registry;

pub(crate) fn register(registry: &mut Registry) {
    registry
        .add_policy(auto::plugin())
        .add_policy(hot_dst::plugin())
        .add_policy(hot_dst::interval())
        .add_policy(cold_dst::plain())
        .add_policy(cold_dst::plugin())
        .add_policy(cold_dst::cleaner())
        .add_policy(cache::plugin())
        .add_policy(cache::interval())
        .add_policy(cache::read_only())
        .add_policy(cache::through_all())
        .add_policy(cache_writeback::plugin())
        .add_policy(hystor::plugin())
        .add_policy(hro::plugin())
        .add_policy(hro::frequency_only())
        .add_policy(measured::plugin())
        .add_policy(pass::plugin())
        .add_policy(mirror::synchronous())
        .add_policy(mirror::write_behind())
        .add_policy(one_tier::hdd_only())
        .add_policy(one_tier::ssd_only())
        .add_policy(stripe::plugin());
}
