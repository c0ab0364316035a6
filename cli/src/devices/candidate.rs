//! Devices that are about to be overwritten.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use loris_interface::{Device, DeviceKind, parse_size};
use loris_physical::{Access, FileDevice, MemoryDevice};
use serde::{Deserialize, Serialize};

use super::alias;
use super::contents::contents;
use super::holder::open_exclusively;
use crate::text::shown;

/// How much of each end of a device holds the marks of other systems.
const END_BYTES: u64 = 1 << 20;

/// `DEV`, or `DEV=SIZE` for an image file of that size.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct DeviceSpec {
    /// Absolute. Not a `PathBuf`, which JSON can carry only if it is Unicode.
    path: OsString,
    size_bytes: Option<u64>,
}

impl DeviceSpec {
    pub(crate) fn image(path: &Path, size_bytes: u64) -> Result<Self> {
        Ok(Self { path: std::path::absolute(path)?.into(), size_bytes: Some(size_bytes) })
    }

    /// A file that exists under the whole name is that file, even with `=` in it.
    pub(crate) fn parse(text: OsString) -> Result<Self> {
        let bytes = text.as_bytes();
        let equals = bytes.iter().rposition(|&byte| byte == b'=');
        match equals.filter(|&at| !Path::new(&text).exists() && !bytes[at..].contains(&b'/')) {
            Some(at) => {
                let size_bytes = parse_size(&String::from_utf8_lossy(&bytes[at + 1..]))?;
                Self::image(OsStr::from_bytes(&bytes[..at]).as_ref(), size_bytes)
            }
            None => Ok(Self { path: std::path::absolute(text)?.into(), size_bytes: None }),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        self.path.as_ref()
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.path() == other.path() || alias::overlap(self.path(), other.path())
    }
}

/// A device that has passed the checks and is locked, but has not been touched or even made.
pub(crate) struct Candidate {
    spec: DeviceSpec,
    existing: Option<Arc<FileDevice>>,
}

impl Candidate {
    /// Vets each of `specs`, of which no two may have a byte in common.
    pub(crate) fn vet_all<'a>(specs: impl Iterator<Item = &'a DeviceSpec>, force: bool) -> Result<Vec<Self>> {
        let specs: Vec<_> = specs.collect();
        for (index, spec) in specs.iter().enumerate() {
            if let Some(earlier) = specs[..index].iter().find(|earlier| earlier.overlaps(spec)) {
                bail!("{} is named twice: {} is the same storage", shown(spec.path()), shown(earlier.path()));
            }
        }
        specs.into_iter().map(|spec| Self::vet(spec, force)).collect()
    }

    /// Refuses a device that is in use, and unless `force`, one that holds anything.
    pub(crate) fn vet(spec: &DeviceSpec, force: bool) -> Result<Self> {
        let (path, name) = (spec.path(), shown(spec.path()));
        if !path.try_exists().context(name.clone())? {
            ensure!(
                spec.size_bytes.is_some(),
                "{name} does not exist; to make an image file, write {name}=SIZE"
            );
            return Ok(Self { spec: spec.clone(), existing: None });
        }
        ensure!(
            spec.size_bytes.is_none() || path.is_file(),
            "{name} is not an image file: leave out the size"
        );
        // Whoever attached it has plans for it, even if nothing has it open.
        if let Some(device) =
            path.is_file().then(|| alias::block_aliases(path)).as_deref().and_then(<[_]>::first)
        {
            bail!("{name} is in use by {}: name that, or detach it", shown(device.path()));
        }
        let device = Arc::new(open_exclusively(path, Access::ReadWrite)?);
        if !force && let Some(contents) = contents(&device, path).context(name.clone())? {
            bail!("{name} holds {contents}; to erase it, add --force");
        }
        Ok(Self { spec: spec.clone(), existing: Some(device) })
    }

    /// A device in memory with the same name and size, to find every refusal before any is erased.
    pub(crate) fn stand_in(&self) -> Arc<dyn Device> {
        let size_bytes = self.spec.size_bytes.or(self.existing.as_ref().map(|device| device.size_bytes()));
        Arc::new(MemoryDevice::new(shown(self.spec.path()), size_bytes.unwrap_or(0)))
    }

    /// What the kernel takes it for. It cannot tell for an image.
    pub(crate) fn kind(&self) -> Option<DeviceKind> {
        let rotates = self.existing.as_ref()?.is_rotational()?;
        Some(if rotates { DeviceKind::Hdd } else { DeviceKind::Ssd })
    }

    /// What to tell a user who gives it as `kind`.
    pub(crate) fn warning(&self, kind: DeviceKind) -> Option<String> {
        (kind == DeviceKind::Ssd && self.kind() == Some(DeviceKind::Hdd)).then(|| {
            format!(
                "{} is given as an SSD, but the kernel says that it is a rotating disk; if so, the pool will be slow",
                shown(self.spec.path())
            )
        })
    }

    /// Makes the image if it does not exist. This destroys nothing.
    pub(crate) fn create(&mut self, made: &mut NewImages) -> Result<()> {
        if let (None, Some(size_bytes)) = (&self.existing, self.spec.size_bytes) {
            self.existing = Some(Arc::new(FileDevice::create(self.spec.path(), size_bytes)?));
            made.0.push(self.spec.path().into());
        }
        Ok(())
    }

    /// Gives it its size, and erases the marks by which other tools would still know their format.
    pub(crate) fn erase(mut self, made: &mut NewImages) -> Result<Arc<dyn Device>> {
        self.create(made)?;
        let (path, name) = (self.spec.path(), shown(self.spec.path()));
        let mut device = self.existing.context(name.clone())?;
        if made.0.iter().any(|image| image == path) {
            return Ok(device);
        }
        if let Some(size_bytes) = self.spec.size_bytes {
            let image = std::fs::File::options().write(true).truncate(true).open(path);
            image.and_then(|image| image.set_len(size_bytes)).context(name)?;
            drop(device);
            device = Arc::new(open_exclusively(path, Access::ReadWrite)?);
        } else {
            let zeros = vec![0; END_BYTES.min(device.size_bytes()) as usize];
            device.write(0, &zeros).context(name.clone())?;
            device.write_and_flush(device.size_bytes() - zeros.len() as u64, &zeros).context(name)?;
        }
        Ok(device)
    }
}

/// The images that a command has made. They are removed again unless it keeps them.
#[derive(Default)]
pub(crate) struct NewImages(Vec<PathBuf>);

impl NewImages {
    pub(crate) fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for NewImages {
    fn drop(&mut self) {
        for path in &self.0 {
            let _ = std::fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_last_equals_sign_in_the_file_name_starts_a_size() {
        let parse = |text: &str| DeviceSpec::parse(text.into()).map(|spec| (spec.path, spec.size_bytes));
        assert_eq!(parse("/no/a=b=64M").unwrap(), ("/no/a=b".into(), Some(64 << 20)));
        assert_eq!(parse("/no/a=b/c").unwrap(), ("/no/a=b/c".into(), None));
        assert!(parse("/no/a=big").unwrap_err().to_string().contains("not a size"));
    }
}
