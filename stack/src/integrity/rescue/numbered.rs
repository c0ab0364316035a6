//! Copying from devices for which there are no names: their physical files, by number.

use std::io;
use std::sync::Arc;

use loris_interface::{BLOCK_BYTES, Device, FileId, FileNumber, FileType, Files, Module, VolumeId};

use super::contents::Draft;
use super::folder::Folder;
use super::{Finding, RescueOptions, RescueReport, overlays};
use crate::{Advance, Options, Result, Watch};

const LISTED_FILES: usize = 256;

fn open(device: &Arc<dyn Device>, options: &Options) -> Result<Arc<dyn Module>> {
    let overlay = overlays(std::slice::from_ref(device)).swap_remove(0);
    let closed = loris_physical::probe(overlay, &options.physical(1))?;
    let newest = closed.checkpoints().first().ok_or(loris_logical::PoolError::NoCheckpoint)?.clone();
    Ok(closed.open(&newest)?)
}

/// About how much room the copy takes.
pub(super) fn bytes_to_copy(devices: &[Arc<dyn Device>], options: &Options) -> u64 {
    let spaces = devices.iter().filter_map(|device| Some(open(device, options).ok()?.space()));
    spaces.map(|space| space.capacity_bytes.saturating_sub(space.free_bytes)).sum()
}

pub(super) fn copy(
    devices: &[Arc<dyn Device>],
    options: &Options,
    top: &Folder,
    wanted: RescueOptions,
    report: &mut RescueReport,
    watch: Watch<'_>,
) -> Result<()> {
    let mut modules = Vec::new();
    for device in devices {
        match open(device, options) {
            Ok(module) => modules.push(module),
            Err(error) => {
                report.missing.push(Finding::new(format!("{} cannot be read: {error}", device.name())))
            }
        }
    }
    for module in &modules {
        // This lets a listing go past a lost part of the map.
        if let Err(error) = module.repair(&mut |_| {}) {
            tracing::warn!(%error, "the map of a device cannot be mended");
        }
    }
    for module in &modules {
        let mut copier =
            Copier { module: &**module, modules: &modules, wanted, report, watch, cancelled: false };
        let outcome = copier.device(top);
        if copier.cancelled {
            return Err(crate::StackError::Cancelled);
        }
        let failure = |error| Finding::new(format!("{} cannot be copied to its end: {error}", module.name()));
        report.missing.extend(outcome.err().map(failure));
    }
    Ok(())
}

struct Copier<'a, 'w> {
    module: &'a dyn Module,
    modules: &'a [Arc<dyn Module>],
    wanted: RescueOptions,
    report: &'a mut RescueReport,
    watch: Watch<'w>,
    cancelled: bool,
}

impl Copier<'_, '_> {
    fn device(&mut self, top: &Folder) -> io::Result<()> {
        let folder = top.set_aside(&format!("device-{}", self.module.identity().device))?;
        let what = format!(
            "without the pool's metadata, the files of {} are copied by number. Their names, owners and \
             exact sizes are unknown, and each is padded with zeros to a whole block. One that was striped, \
             spread over tiers or out of date may look whole and not be, and may be parity instead of data",
            self.module.name()
        );
        self.report.missing.push(Finding { kept_as: Some(folder.path().into()), ..Finding::new(what) });
        let mut volumes = self.module.volumes().map_err(io::Error::other)?;
        volumes.retain(|volume| (VolumeId::FIRST..=VolumeId::MAX).contains(volume));
        for (index, &volume) in volumes.iter().enumerate() {
            let earlier = if self.wanted.snapshots { &[][..] } else { &volumes[..index] };
            if let Err(error) =
                self.volume(volume, earlier, &folder.make_folder(format!("volume-{volume}").as_bytes())?)
            {
                let what =
                    format!("volume {volume} of {} cannot be listed to its end: {error}", self.module.name());
                self.report.missing.push(Finding::new(what));
            }
        }
        Ok(())
    }

    fn volume(
        &mut self,
        volume: VolumeId,
        earlier: &[VolumeId],
        folder: &Folder,
    ) -> loris_interface::Result<()> {
        let mut start = Some(FileId::new(volume, FileNumber(0)));
        while let Some(from) = start.take() {
            let files = self.module.list(from, LISTED_FILES).or_else(|_| self.module.list(from, 1))?;
            for (file, file_type) in files.into_iter().take_while(|(file, _)| file.volume == volume) {
                if self.cancelled {
                    return Ok(());
                }
                start = file.number.0.checked_add(1).map(|next| FileId::new(volume, FileNumber(next)));
                let is_copied =
                    |other: &VolumeId| is_same(self.module, file, FileId::new(*other, file.number));
                if file_type != FileType::Data || earlier.iter().rev().any(is_copied) {
                    continue;
                }
                // A file's number, and which of its copies this is.
                let name = format!("{}-{}", file.number.0 >> 8, file.number.0 & 0xff);
                if let Err(error) = self.file(file, folder, name.as_bytes()) {
                    let path = Some(folder.path_of(name.as_bytes()));
                    self.report
                        .missing
                        .push(Finding { path, ..Finding::new(format!("it cannot be copied: {error}")) });
                }
            }
        }
        Ok(())
    }

    fn file(&mut self, file: FileId, folder: &Folder, name: &[u8]) -> io::Result<()> {
        let stat = self.module.stat(file).map_err(io::Error::other)?;
        let (report, watch, cancelled) = (&mut *self.report, &mut *self.watch, &mut self.cancelled);
        let mut progress = |bytes| {
            report.bytes += bytes;
            *cancelled |= watch(Advance { files: report.files, done: report.bytes, total: None }).is_break();
            if *cancelled { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
        };
        let draft = Draft::copy(
            (self.module as &dyn Files, file, stat.size),
            (folder, name),
            &|_| false,
            &mut progress,
        )?;
        let what = if !draft.bad.is_empty() {
            "part of it is damaged"
        } else if self.modules.iter().filter(|module| module.stat(file).is_ok()).count() > 1 {
            "it is one device's share of a stripe, and may hold parity"
        } else if draft.copied_bytes < stat.size || stat.size == 0 {
            "it has gaps, which are holes or lie on other devices"
        } else {
            self.report.files += 1;
            return folder.rename(&draft.name, name);
        };
        let (path, kept_as) = (Some(folder.path_of(name)), Some(folder.path_of(&draft.name)));
        self.report.missing.push(Finding { path, kept_as, ranges: draft.bad, ..Finding::new(what) });
        Ok(())
    }
}

/// Whether two physical files are the same, as those of a snapshot mostly are.
fn is_same(module: &dyn Module, one: FileId, other: FileId) -> bool {
    const CHUNK_BYTES: u64 = 64 * BLOCK_BYTES;
    let compare = || -> loris_interface::Result<bool> {
        let stat = module.stat(one)?;
        if stat != module.stat(other)? || module.changed_in(one)? != module.changed_in(other)? {
            return Ok(false);
        }
        let (mut start, mut buffers) = (0, [(); 2].map(|()| vec![0; CHUNK_BYTES.min(stat.size) as usize]));
        while let Some(run) = module.next_data(one, start..stat.size)?.filter(|run| run.end > start) {
            for offset in run.clone().step_by(CHUNK_BYTES as usize) {
                let counts = [
                    module.read(one, offset, &mut buffers[0])?,
                    module.read(other, offset, &mut buffers[1])?,
                ];
                if buffers[0][..counts[0]] != buffers[1][..counts[1]] {
                    return Ok(false);
                }
            }
            start = run.end;
        }
        Ok(true)
    };
    compare().unwrap_or(false)
}
