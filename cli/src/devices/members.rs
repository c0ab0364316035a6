//! Finding all the members of a pool from some of them, or from its id.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use loris_interface::{ClosedModule, Device, DeviceId, Identity, PoolId, SystemClock};
use loris_physical::{Access, FileDevice, OpenError, OverlayDevice};

use super::alias::{BlockDevice, is_same_device};
use super::holder::open_exclusively;
use crate::text::shown;

/// How many files beside an image are looked at.
const NEIGHBOURS_MAX: usize = 1000;

/// How to treat members that were not named, or that cannot be found.
#[derive(Clone, Copy)]
pub(crate) struct Search<'a> {
    pub(crate) access: Access,
    /// Look for the members that were not named.
    pub(crate) scan: bool,
    /// Go on without a named device that is gone or blank.
    pub(crate) degraded: bool,
    /// Members to take back although something else has been put on them.
    pub(crate) reclaim: &'a [PathBuf],
}

/// The open members of a pool.
pub(crate) struct Members {
    pub(crate) devices: Vec<Arc<dyn Device>>,
    pub(crate) warnings: Vec<String>,
}

/// A device of which the superblocks were read, without a lock.
struct Sighting {
    path: PathBuf,
    identity: Identity,
    /// The members that it knows of, and where each was last seen.
    fellows: Vec<(DeviceId, String)>,
    /// Another system's marks must be erased before it can be used.
    is_reclaimed: bool,
}

impl Sighting {
    fn is_where_recorded(&self) -> bool {
        self.fellows
            .iter()
            .any(|(id, path)| *id == self.identity.device && is_same_device(path.as_ref(), &self.path))
    }

    /// Whether it has been copied rather than moved: the member is still at its recorded path too.
    fn is_copy(&self) -> bool {
        let Identity { pool, device, .. } = self.identity;
        let is_original = |found: Identity| found.pool == pool && found.device == device;
        !self.is_where_recorded()
            && self
                .fellows
                .iter()
                .any(|(id, path)| *id == device && identify(path.as_ref()).is_some_and(is_original))
    }
}

/// The pool and the member that `path` is, if it is one.
pub(crate) fn identify(path: &Path) -> Option<Identity> {
    peek(path).ok().map(|sighting| sighting.identity)
}

pub(super) fn probe(device: Arc<dyn Device>) -> Result<Box<dyn ClosedModule>, OpenError> {
    loris_physical::probe(device, &loris_physical::Options::new(Arc::new(SystemClock::default())))
}

fn peek(path: &Path) -> Result<Sighting, OpenError> {
    peek_reclaiming(path, false)
}

fn peek_reclaiming(path: &Path, may_reclaim: bool) -> Result<Sighting, OpenError> {
    let device = Arc::new(FileDevice::open(path, Access::Peek)?);
    let (module, is_reclaimed) = match probe(device.clone()) {
        Err(OpenError::Foreign { .. }) if may_reclaim => (probe(reclaim(device, Access::Peek)?)?, true),
        module => (module?, false),
    };
    let fellows = loris_logical::members(&*module);
    Ok(Sighting { path: path.into(), identity: module.identity(), fellows, is_reclaimed })
}

/// Erases another system's marks from a member: in memory alone, unless `access` is for writing.
fn reclaim(device: Arc<dyn Device>, access: Access) -> Result<Arc<dyn Device>, OpenError> {
    let device = if access == Access::ReadWrite { device } else { Arc::new(OverlayDevice::new(device)) };
    loris_physical::reclaim(&*device).map(|()| device)
}

/// Opens the pool that `sources` name: each a path, several paths joined by colons, or a pool id.
pub(crate) fn open_pool(sources: &[PathBuf], search: Search<'_>) -> Result<Members> {
    let (mut named, mut absent, mut pool) = (Vec::<Sighting>::new(), Vec::new(), None);
    let is_reclaimed = |path: &Path| search.reclaim.iter().any(|other| is_same_device(path, other));
    let others = sources.iter().flat_map(|source| split(source)).filter(|source| !is_reclaimed(source));
    for source in others.chain(search.reclaim.iter().cloned()) {
        if let Some(id) = pool_id(&source) {
            ensure!(pool.replace(id).is_none_or(|other| other == id), "two different pool ids were given");
            continue;
        }
        ensure!(!source.is_dir(), "{} is a directory: name a device or an image of the pool", shown(&source));
        // Mount tables and messages keep the path, and the daemon leaves its working directory.
        match peek_reclaiming(&std::path::absolute(&source)?, is_reclaimed(&source)) {
            Ok(sighting) => named.push(sighting),
            Err(error) if is_absence(&error) => absent.push((source, error)),
            Err(error) => return Err(error.into()),
        }
    }
    let Some(pool) = pool.or(named.first().map(|first| first.identity.pool)) else {
        let (_, error) = absent.into_iter().next().context("no device was named")?;
        return Err(error.into());
    };
    check_named(&named, pool)?;
    let mut warnings = leave_out(&absent, search.degraded)?;

    let mut found = Found { pool, is_copy: named.iter().any(Sighting::is_copy), sightings: named };
    if search.scan {
        let mut reused = found.search()?;
        reused.retain(|(path, _)| !absent.iter().any(|(named, _)| is_same_device(path, named)));
        warnings.extend(leave_out(&reused, search.degraded)?);
    }
    ensure!(!found.sightings.is_empty(), "no device of pool {pool} was found; name one of its members");
    let open = |sighting: &Sighting| Ok(Arc::new(open_exclusively(&sighting.path, search.access)?) as _);
    let mut devices: Vec<Arc<dyn Device>> = found.sightings.iter().map(open).collect::<Result<_>>()?;
    for (device, sighting) in devices.iter_mut().zip(&found.sightings).filter(|found| found.1.is_reclaimed) {
        *device = reclaim(device.clone(), search.access)?;
        warnings
            .push(format!("{} is taken back, and may be damaged: run `loris scrub`", shown(&sighting.path)));
    }
    Ok(Members { devices, warnings })
}

/// What to say of devices that cannot be used, if the pool may go on without them.
fn leave_out(devices: &[(PathBuf, OpenError)], degraded: bool) -> Result<Vec<String>> {
    let cause = |(path, error): &(PathBuf, OpenError)| match error {
        OpenError::NotFormatted { .. } => format!("{} is not a member of any pool", shown(path)),
        error => error.to_string(),
    };
    match devices.first().filter(|_| !degraded) {
        None => Ok(devices.iter().map(|device| format!("left out: {}", cause(device))).collect()),
        Some((path, error @ OpenError::Foreign { .. })) => bail!(
            "{error}; go on without it with `-o degraded`, or if nobody needs what is on it now, erase that \
             with `-o reclaim={}`",
            shown(path)
        ),
        Some(first) => bail!(
            "{}; check the path, or if that member is lost or missing, go on without it with `-o degraded`",
            cause(first)
        ),
    }
}

/// Whether nothing that `sources` name is attached to the machine.
pub(crate) fn are_absent(sources: &[PathBuf]) -> bool {
    sources.iter().flat_map(|source| split(source)).all(|source| match pool_id(&source) {
        Some(pool) => !block_devices().any(|path| identify(&path).is_some_and(|found| found.pool == pool)),
        None => source.try_exists().is_ok_and(|exists| !exists),
    })
}

/// Whether the error may mean that a member has died, rather than that the user lacks something.
fn is_absence(error: &OpenError) -> bool {
    match error {
        OpenError::Io { error, .. } => error.kind() != ErrorKind::PermissionDenied,
        OpenError::NewerFormat { .. } | OpenError::NotADevice { .. } => false,
        _ => true,
    }
}

fn check_named(named: &[Sighting], pool: PoolId) -> Result<()> {
    for (index, Sighting { path, identity, .. }) in named.iter().enumerate() {
        let (name, other) = (shown(path), identity.pool);
        ensure!(other == pool, "{name} is a member of another pool ({other}, not {pool}): leave it out");
        if let Some(twin) = named[..index].iter().find(|twin| twin.identity.device == identity.device) {
            bail!("{} and {name} are the same member, or copies of it: name only one", shown(&twin.path));
        }
    }
    Ok(())
}

/// `/etc/fstab` has one field for all the devices. Some device names have colons of their own.
fn split(source: &Path) -> Vec<PathBuf> {
    let bytes = source.as_os_str().as_bytes();
    if source.exists() {
        return vec![source.into()];
    }
    let cuts = (0..bytes.len()).filter(|&index| bytes[index..].starts_with(b":/")).chain([bytes.len()]);
    let mut start = 0;
    cuts.map(|end| std::ffi::OsStr::from_bytes(&bytes[std::mem::replace(&mut start, end + 1)..end]).into())
        .collect()
}

fn pool_id(source: &Path) -> Option<PoolId> {
    let digits = source.to_str().filter(|text| text.len() == 32 && !source.exists())?;
    u128::from_str_radix(digits, 16).ok().map(PoolId)
}

struct Found {
    pool: PoolId,
    /// A named member is a copy, so whatever is at a recorded path belongs to the original.
    is_copy: bool,
    sightings: Vec<Sighting>,
}

impl Found {
    /// Where the named members are at their recorded paths, those of the others come first, and
    /// not a backup beside them. Where they are not, the neighbours come first. A copy has only
    /// its neighbours: the recorded paths lead to the original.
    ///
    /// Returns the missing members that are in their places, and are used for something else.
    fn search(&mut self) -> Result<Vec<(PathBuf, OpenError)>> {
        let images = self.sightings.iter().filter(|sighting| sighting.path.is_file());
        let mut folders: Vec<PathBuf> =
            images.filter_map(|image| Some(image.path.parent()?.into())).collect();
        folders.dedup();
        let in_place = self.sightings.iter().all(Sighting::is_where_recorded);
        // A member that was away knows an old list, so each find may add to what is wanted.
        loop {
            let before = self.sightings.len();
            let recorded: Vec<PathBuf> = self.wanted().into_values().map(PathBuf::from).collect();
            if in_place {
                self.consider(recorded.iter().cloned())?;
            }
            for folder in &folders {
                self.consider(recorded.iter().filter_map(|path| Some(folder.join(path.file_name()?))))?;
            }
            for folder in &folders {
                let entries = folder.read_dir().into_iter().flatten().flatten().take(NEIGHBOURS_MAX);
                self.consider(entries.map(|entry| entry.path()).filter(|path| path.is_file()))?;
            }
            if !self.is_copy {
                self.consider(recorded)?;
                self.consider(block_devices())?;
            }
            if self.sightings.len() == before {
                let mut reused = Vec::new();
                for path in self.wanted().into_values().map(PathBuf::from) {
                    match peek(&path) {
                        Err(error @ OpenError::Foreign { .. }) => reused.push((path, error)),
                        // A member that a newer Loris has written to must not pass for a missing one.
                        Err(error) if !is_absence(&error) => return Err(error.into()),
                        _ => {}
                    }
                }
                return Ok(reused);
            }
        }
    }

    fn wanted(&self) -> BTreeMap<DeviceId, String> {
        let fellows = self.sightings.iter().flat_map(|sighting| sighting.fellows.iter().cloned());
        fellows
            .filter(|(id, _)| !self.sightings.iter().any(|sighting| sighting.identity.device == *id))
            .collect()
    }

    /// Takes the wanted members among `paths`. Knowing no member yet, it takes any of the pool.
    fn consider(&mut self, paths: impl IntoIterator<Item = PathBuf>) -> Result<()> {
        let (known, wanted) = (self.sightings.len(), self.wanted());
        if known > 0 && wanted.is_empty() {
            return Ok(());
        }
        for sighting in paths.into_iter().filter_map(|path| peek(&path).ok()) {
            let Identity { pool, device, .. } = sighting.identity;
            if pool != self.pool || (known > 0 && !wanted.contains_key(&device)) {
                continue;
            }
            // A copy may lie in the same folder as the original.
            if self.is_copy
                && wanted.get(&device).is_some_and(|path| is_same_device(path.as_ref(), &sighting.path))
            {
                continue;
            }
            match self.sightings.iter().find(|twin| twin.identity.device == device) {
                None => self.sightings.push(sighting),
                Some(twin) if is_same_device(&twin.path, &sighting.path) => {}
                Some(twin) => {
                    let (one, other) = (shown(&twin.path), shown(&sighting.path));
                    bail!("{one} and {other} are copies of the same member: name the one to use");
                }
            }
        }
        Ok(())
    }
}

/// The kernel's block devices, without those that are a part of another.
fn block_devices() -> impl Iterator<Item = PathBuf> {
    BlockDevice::all().filter(|device| !device.is_held()).map(|device| device.path())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_cut_only_where_a_path_begins() {
        let parts = split(Path::new("/no/pci-0000:00:1f.2:/no/b"));
        assert_eq!(parts, [Path::new("/no/pci-0000:00:1f.2"), Path::new("/no/b")]);
    }
}
