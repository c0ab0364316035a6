//! `loris format`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::builder::{OsStringValueParser, TypedValueParser};
use loris_interface::{Device, DeviceKind};
use loris_logical::plugin::Registry;
use loris_logical::{Redundancy, Status};
use loris_stack::{NewDevice, Stack};

use crate::devices::{Candidate, DeviceSpec, NewImages};
use crate::text::{Output, note};

const EXAMPLES: &str = "\
Examples:
  loris format --ssd /dev/nvme0n1 --hdd /dev/sda --hdd /dev/sdb --redundancy mirror
  loris format --ssd ssd.img=64M --tier sata=sata.img=1G --hdd hdd.img=8G --policy hot-dst";

/// Make a new pool, erasing its devices
///
/// A pool has one to eight tiers. The tier `ssd` is the fastest and `hdd` the slowest; others lie
/// between them in the order given. DEV=SIZE makes a sparse image file. Every device is checked
/// before any is touched.
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A device of the fastest tier; repeats
    #[arg(long, value_name = "DEV", value_parser = device_parser())]
    ssd: Vec<DeviceSpec>,
    /// A device of the slowest tier; repeats
    #[arg(long, value_name = "DEV", value_parser = device_parser())]
    hdd: Vec<DeviceSpec>,
    /// A device of a tier with a name of your own; repeats
    #[arg(long, value_name = "NAME=DEV", value_parser = OsStringValueParser::new().try_map(Member::parse))]
    tier: Vec<Member>,
    /// The tiering policy: NAME or NAME:key=value,key=value; see `loris policy list`
    #[arg(long, default_value = loris_plugins::DEFAULT_POLICY)]
    policy: String,
    /// single, stripe, mirror[:N] or parity[:N]
    #[arg(long, default_value = "single")]
    redundancy: Redundancy,
    /// Erase devices that hold a file system, a partition table or a pool (but none that is in use)
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    output: Output,
}

pub(super) fn device_parser() -> impl TypedValueParser<Value = DeviceSpec> {
    OsStringValueParser::new().try_map(DeviceSpec::parse)
}

/// A device and the tier that it is for.
#[derive(Clone)]
pub(super) struct Member {
    tier: String,
    spec: DeviceSpec,
}

impl Member {
    pub(super) fn new(tier: &str, spec: DeviceSpec) -> Self {
        Self { tier: tier.to_owned(), spec }
    }

    fn parse(text: OsString) -> Result<Self> {
        let mut parts = text.as_bytes().splitn(2, |&byte| byte == b'=');
        let (tier, device) = parts.next().zip(parts.next()).context("write NAME=DEV")?;
        Ok(Self::new(str::from_utf8(tier)?, DeviceSpec::parse(OsStr::from_bytes(device).into())?))
    }
}

pub(crate) fn run(args: Args, registry: &Registry) -> Result<()> {
    let ssds = args.ssd.into_iter().map(|spec| Member::new("ssd", spec));
    let hdds = args.hdd.into_iter().map(|spec| Member::new("hdd", spec));
    let members = ssds.chain(hdds).chain(args.tier).collect();
    let status = format(members, &args.policy, args.redundancy, args.force, registry)?;
    args.output.show(&status, |status| {
        let mut lines = vec![format!("Made pool {}: {}, {}.", status.pool, args.policy, args.redundancy)];
        lines.extend(super::status::device_table(status).lines());
        lines
    })
}

pub(super) fn format(
    mut members: Vec<Member>,
    policy: &str,
    redundancy: Redundancy,
    force: bool,
    registry: &Registry,
) -> Result<Status> {
    let order: Vec<_> = members.iter().map(|member| member.tier.clone()).collect();
    members.sort_by_key(|Member { tier, .. }| {
        (tier != "ssd", tier == "hdd", order.iter().position(|name| name == tier))
    });
    let slowest =
        members.last().context("name the devices: `loris format --ssd DEV --hdd DEV`")?.tier.clone();
    let mut candidates = Candidate::vet_all(members.iter().map(|member| &member.spec), force)?;
    let kind = |(member, candidate): (&Member, &Candidate)| match member.tier.as_str() {
        "ssd" => DeviceKind::Ssd,
        "hdd" => DeviceKind::Hdd,
        tier => candidate.kind().unwrap_or(if tier == slowest { DeviceKind::Hdd } else { DeviceKind::Ssd }),
    };
    let kinds: Vec<_> = members.iter().zip(&candidates).map(kind).collect();
    let options = crate::stack_options(Arc::default(), registry);
    let format_on = |devices: Vec<Arc<dyn Device>>| {
        let places = members.iter().zip(&kinds);
        let devices = devices
            .into_iter()
            .zip(places)
            .map(|(device, (member, &kind))| NewDevice::new(device, &member.tier, kind));
        Stack::format(devices.collect(), policy, redundancy, &options)
    };

    // Whatever can refuse does so in a rehearsal in memory, or in making the new images.
    format_on(candidates.iter().map(Candidate::stand_in).collect())?;
    let mut made = NewImages::default();
    candidates.iter_mut().try_for_each(|candidate| candidate.create(&mut made))?;
    candidates
        .iter()
        .zip(&kinds)
        .filter_map(|(candidate, &kind)| candidate.warning(kind))
        .for_each(|warning| note(&warning));
    let stack = format_on(
        candidates.into_iter().map(|candidate| candidate.erase(&mut made)).collect::<Result<_>>()?,
    )?;
    stack.close()?;
    made.keep();
    Ok(stack.pool().status())
}
