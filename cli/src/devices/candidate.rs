//! Devices that are about to be overwritten.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use loris_interface::{BLOCK_BYTES, Device, DeviceKind, parse_size};
use loris_physical::{Access, FileDevice, MemoryDevice, OpenError};
use serde::{Deserialize, Serialize};

use super::holder::open_exclusively;
use super::members::{is_same_file, probe};
use super::signature::{self, END_BYTES};
use crate::text::shown;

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

    fn is_same_device(&self, other: &Self) -> bool {
        self.path() == other.path() || is_same_file(self.path(), other.path())
    }
}

/// A device that has passed the checks and is locked, but has not been touched or even made.
pub(crate) struct Candidate {
    spec: DeviceSpec,
    existing: Option<Arc<FileDevice>>,
}

impl Candidate {
    /// Vets each of `specs`, of which no two may be the same device.
    pub(crate) fn vet_all<'a>(specs: impl Iterator<Item = &'a DeviceSpec>, force: bool) -> Result<Vec<Self>> {
        let specs: Vec<_> = specs.collect();
        for (index, spec) in specs.iter().enumerate() {
            let repeated = specs[..index].iter().any(|earlier| earlier.is_same_device(spec));
            ensure!(!repeated, "{} is named twice", shown(spec.path()));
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
        if let Some(device) = loop_device_on(path) {
            bail!("{name} is in use by {}: name that, or detach it", shown(device));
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

fn contents(device: &Arc<FileDevice>, path: &Path) -> Result<Option<String>> {
    match probe(device.clone()) {
        Ok(module) => return Ok(Some(format!("a member of Loris pool {}", module.identity().pool))),
        Err(OpenError::NotFormatted { .. } | OpenError::TooSmall { .. }) => {}
        Err(OpenError::NewerFormat { .. } | OpenError::Damaged { .. } | OpenError::Shrunk { .. }) => {
            return Ok(Some("a member of a Loris pool".to_owned()));
        }
        Err(error) => return Err(error.into()),
    }
    if device.size_bytes() < BLOCK_BYTES {
        return Ok((path.metadata()?.len() > 0).then(|| "data".to_owned()));
    }
    let image = path.is_file().then(|| std::fs::File::open(path)).transpose()?;
    Ok(signature::contents(&**device, image.as_ref())?.map(str::to_owned))
}

/// A loop device takes no lock on its image.
fn loop_device_on(image: &Path) -> Option<PathBuf> {
    std::fs::read_dir("/sys/block").ok()?.flatten().find_map(|entry| {
        let backing = std::fs::read(entry.path().join("loop/backing_file")).ok()?;
        let same = backing.strip_suffix(b"\n")? == image.canonicalize().ok()?.as_os_str().as_bytes();
        same.then(|| Path::new("/dev").join(entry.file_name()))
    })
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
