//! Copying out all that can still be verified, from any of a pool's devices, writing nothing to them.
//!
//! | Module     | Job                                                    |
//! |------------|--------------------------------------------------------|
//! | `folder`   | making files at the destination, and nowhere else      |
//! | `contents` | copying the bytes of one file                          |
//! | `tree`     | copying a pool by its names                            |
//! | `numbered` | copying from a device for which there are no names     |

mod contents;
mod folder;
mod numbered;
mod tree;

use std::path::Path;
use std::sync::Arc;

use folder::Folder;
use loris_interface::{Device, Store};
use loris_logical::{DeviceState, PoolError, RepairScope};

use super::Finding;
use super::salvage::{Salvage, overlays};
use crate::assemble::Probed;
use crate::{Options, Result, Stack, StackError, Watch};

type Devices = Vec<Arc<dyn Device>>;

/// What a rescue copies.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct RescueOptions {
    /// Copy the snapshots too, each in full.
    pub snapshots: bool,
}

/// What a rescue has copied, and what it could not. Paths are relative to the destination.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct RescueReport {
    /// The files that were copied in full, not counting directories.
    pub files: u64,
    /// The bytes that were copied.
    pub bytes: u64,
    /// All that is missing from the copy.
    pub missing: Vec<Finding>,
    /// What else its user should know.
    pub notes: Vec<Finding>,
}

/// Some of the devices, and what can be made of them.
enum Source {
    Pool(Box<Salvage>),
    Nameless(Devices),
}

impl Stack {
    /// Copies what `devices` hold to the directory `to`, which is made if it does not exist and must
    /// be empty. It fails only if the devices are not of one pool, or if `to` is of no use.
    pub fn rescue(
        devices: Vec<Arc<dyn Device>>,
        options: &Options,
        (to, wanted): (&Path, RescueOptions),
        watch: Watch<'_>,
    ) -> Result<RescueReport> {
        let refusal = |cause: String| StackError::Destination { path: to.to_owned(), cause };
        let options = Options { degraded: true, read_only: false, ..options.clone() };
        Folder::check_vacant(to).map_err(|error| refusal(error.to_string()))?;
        let mut report = RescueReport::default();
        let sources = sources(devices, &options, wanted, &mut report)?;
        let needed_bytes = sources.iter().map(|source| match source {
            Source::Pool(salvage) => tree::bytes_to_copy(salvage, wanted),
            Source::Nameless(devices) => numbered::bytes_to_copy(devices, &options),
        });
        let top = Folder::create(to, needed_bytes.fold(0, u64::saturating_add));
        let top = top.map_err(|error| refusal(error.to_string()))?;
        let mut top_attributes = None;
        for (index, source) in sources.into_iter().enumerate() {
            match source {
                Source::Pool(salvage) if index == 0 => {
                    top_attributes = tree::copy(*salvage, &top, wanted, &mut report, watch)?;
                }
                Source::Pool(salvage) => {
                    let folder = top.set_aside("other-half").map_err(|error| refusal(error.to_string()))?;
                    let what =
                        "some of the devices went on without the others, and what they hold is copied apart";
                    report
                        .notes
                        .push(Finding { kept_as: Some(folder.path().to_owned()), ..Finding::new(what) });
                    tree::copy(*salvage, &folder, wanted, &mut report, watch)?;
                }
                Source::Nameless(devices) => {
                    numbered::copy(&devices, &options, &top, wanted, &mut report, watch)?
                }
            }
        }
        // Until now nobody else could get in, and put a link where a directory was.
        top_attributes.into_iter().for_each(|attributes| attributes.apply_to_folder(&top, &mut report));
        top.sync().map_err(|error| refusal(format!("the copy cannot be made durable: {error}")))?;
        Ok(report)
    }
}

/// Sorts the devices into pools that open, and a rest.
fn sources(
    mut rest: Devices,
    options: &Options,
    wanted: RescueOptions,
    report: &mut RescueReport,
) -> Result<Vec<Source>> {
    let mut sources = Vec::new();
    Probed::new(overlays(&rest), options)?;
    while !rest.is_empty() {
        let mut chosen = rest.clone();
        let opened = loop {
            match open(&chosen, options, wanted) {
                Err(StackError::Pool(PoolError::Diverged { device, .. }))
                    if chosen.iter().any(|other| other.name() == device) =>
                {
                    chosen.retain(|other| other.name() != device);
                }
                outcome => break outcome,
            }
        };
        let opened = match opened {
            Err(
                error @ StackError::Pool(
                    PoolError::Foreign { .. } | PoolError::Duplicate { .. } | PoolError::NewerFormat { .. },
                ),
            ) => return Err(error),
            // A device alone may have an older state of the pool, with all its metadata.
            Err(error) => rest
                .iter()
                .filter(|_| rest.len() > 1)
                .find_map(|device| {
                    chosen = vec![device.clone()];
                    open(&chosen, options, wanted).ok()
                })
                .ok_or(error),
            opened => opened,
        };
        match opened {
            Ok(salvage) => sources.push(Source::Pool(Box::new(salvage))),
            Err(error) => {
                report.notes.push(Finding::new(error.to_string()));
                sources.push(Source::Nameless(rest));
                break;
            }
        }
        rest.retain(|device| !chosen.iter().any(|other| Arc::ptr_eq(device, other)));
    }
    Ok(sources)
}

/// Replaying the log and mending a device both write, which a device may be too damaged for.
fn open(devices: &[Arc<dyn Device>], options: &Options, wanted: RescueOptions) -> Result<Salvage> {
    let attempt = |mend_devices: bool, skip_log: bool| {
        let mut scope = RepairScope::ALL;
        (scope.devices, scope.replicas, scope.snapshots) = (mend_devices, false, wanted.snapshots);
        let salvage = Salvage::open(overlays(devices), &Options { skip_log, ..options.clone() }, scope)?;
        if let Err(error) = salvage.readmit() {
            tracing::warn!(%error, "a device that was away cannot be read");
        }
        // Reads would otherwise pile up repairs in the overlays.
        salvage.repair.pool().halt("it is being rescued");
        match salvage.members(DeviceState::Failed).is_empty() || skip_log {
            true => Ok(salvage),
            false => Err(StackError::Files(loris_interface::Error::Invalid(
                "a device is too damaged to replay it",
            ))),
        }
    };
    attempt(true, options.skip_log).or_else(|error| {
        let mut salvage = attempt(true, true).or_else(|_| attempt(false, true))?;
        let what = format!(
            "the intent log is left out, with whatever was synced since the last checkpoint: {error}"
        );
        salvage.lost.push(Finding::new(what));
        Ok(salvage)
    })
}
