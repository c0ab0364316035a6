//! The module as the layer above sees it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use loris_interface::{
    BLOCK_BYTES, DeviceStats, FileId, FileStat, FileType, Files, Generation, HostSpace, Identity, LogChain,
    Module, ModuleHealth, ModuleSpace, NewFile, Problem, Progress, Result, ScrubFindings, ScrubStep,
    VolumeId,
};

use super::Physical;
use super::scrub::problem;

impl Files for Physical {
    fn create(&self, file: FileId, new: &NewFile) -> Result<()> {
        self.create_file(file, new)
    }

    fn delete(&self, file: FileId) -> Result<()> {
        self.delete_file(file)
    }

    fn stat(&self, file: FileId) -> Result<FileStat> {
        let inode = self.observe_file(file, |view| view.inode(file))?;
        let allocated_bytes = (inode.extent_blocks + u64::from(inode.inline.is_some())) * BLOCK_BYTES;
        Ok(FileStat { file_type: inode.file_type, size: inode.size, allocated_bytes })
    }

    fn read(&self, file: FileId, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.observe_file(file, |view| view.read(file, offset, buffer))
    }

    fn write(&self, file: FileId, offset: u64, data: &[u8]) -> Result<()> {
        self.write_file(file, offset, data)
    }

    fn truncate(&self, file: FileId, size: u64) -> Result<()> {
        self.truncate_file(file, size)
    }

    fn punch(&self, file: FileId, range: Range<u64>) -> Result<()> {
        self.punch_file(file, range)
    }

    fn next_data(&self, file: FileId, range: Range<u64>) -> Result<Option<Range<u64>>> {
        self.observe_file(file, |view| view.next_data(file, range.clone()))
    }

    fn attribute(&self, file: FileId, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.observe_file(file, |view| view.attribute(file, key))
    }

    fn set_attribute(&self, file: FileId, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.change_attribute(file, key, value)
    }

    fn attribute_keys(&self, file: FileId, prefix: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.observe_file(file, |view| view.attribute_keys(file, prefix))
    }

    fn clone_range(
        &self,
        source: FileId,
        range: Range<u64>,
        target: FileId,
        target_offset: u64,
    ) -> Result<()> {
        self.clone_file(source, range, target, target_offset)
    }

    fn sync(&self, file: FileId) -> Result<()> {
        self.stat(file)?;
        self.take_checkpoint()
    }

    fn create_volume(&self, volume: VolumeId) -> Result<()> {
        self.add_volume(volume)
    }

    fn clone_volume(&self, source: VolumeId, target: VolumeId) -> Result<()> {
        self.share_volume(source, target)
    }

    fn delete_volume(&self, volume: VolumeId) -> Result<()> {
        self.remove_volume(volume)
    }
}

impl Module for Physical {
    fn name(&self) -> &str {
        self.disk.device.name()
    }

    fn identity(&self) -> Identity {
        self.identity
    }

    fn space(&self) -> ModuleSpace {
        *self.report.lock()
    }

    fn host_space(&self) -> Option<HostSpace> {
        self.room_in_host()
    }

    fn secure(&self, bytes: u64) -> Result<()> {
        self.secure_room(bytes)
    }

    fn return_space(&self) -> Result<Progress> {
        self.return_room()
    }

    fn is_shared(&self, file: FileId, range: Range<u64>) -> Result<bool> {
        self.removal_copies_nodes(file, range)
    }

    fn stats(&self) -> DeviceStats {
        self.disk.device.stats()
    }

    fn health(&self) -> ModuleHealth {
        self.disk.health()
    }

    fn changed_bytes(&self) -> u64 {
        self.changed_bytes.load(Relaxed)
    }

    fn prepare(&self) -> Result<Generation> {
        self.prepare_checkpoint(&mut self.checkpoint.lock())
    }

    fn commit(&self, label: &[u8]) -> Result<()> {
        self.commit_checkpoint(&mut self.checkpoint.lock(), label)
    }

    fn release(&self) {
        self.release_checkpoint(&mut self.checkpoint.lock());
    }

    fn list(&self, start: FileId, limit: usize) -> Result<Vec<(FileId, FileType)>> {
        self.list_files(start, limit)
    }

    fn volumes(&self) -> Result<Vec<VolumeId>> {
        self.list_volumes(VolumeId(0), usize::MAX)
    }

    fn changed_in(&self, file: FileId) -> Result<Generation> {
        Ok(self.observe_file(file, |view| view.inode(file))?.changed_in)
    }

    fn next_changed(
        &self,
        file: FileId,
        blocks: Range<u64>,
        since: Generation,
    ) -> Result<Option<Range<u64>>> {
        self.observe_file(file, |view| view.next_changed(file, blocks.clone(), since))
    }

    fn next_difference(&self, file: FileId, other: VolumeId, from: u64) -> Result<Option<Range<u64>>> {
        self.find_difference(file, other, from)
    }

    fn fingerprints(&self, file: FileId, first: u64, out: &mut [Option<[u8; 16]>]) -> Result<()> {
        self.observe_file(file, |view| view.fingerprints(file, first, out))
    }

    fn log_append(&self, chain: LogChain, record: &[u8]) -> Result<()> {
        self.log.append(chain, record, &*self.clock)
    }

    fn log_replay(&self, chain: LogChain, visit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.log.replay(chain, visit)
    }

    fn step(&self) -> Result<Progress> {
        self.step_upkeep()
    }

    fn scrub_step(&self, cursor: &[u8]) -> Result<ScrubStep> {
        let ScrubFindings { mut step, unmapped, .. } = self.scrub_from(cursor)?;
        step.problems.extend(unmapped.iter().map(|files| {
            problem(format!("{}: the map of files {} to {} is lost", self.name(), files.start(), files.end()))
        }));
        Ok(step)
    }

    fn scrub_on(&self, cursor: &[u8]) -> Result<ScrubFindings> {
        self.scrub_from(cursor)
    }

    fn heal(&self, file: FileId, offset: u64, block: &[u8]) -> Result<bool> {
        self.heal_block(file, offset, block)
    }

    fn is_answering(&self) -> bool {
        self.disk.probe().is_ok()
    }

    fn is_steady(&self) -> bool {
        self.disk.reads_steadily()
    }

    fn repair(&self, report: &mut dyn FnMut(Problem)) -> Result<()> {
        self.repair_all(report)
    }

    fn check(&self, report: &mut dyn FnMut(Problem)) -> Result<()> {
        self.check_all(report)
    }
}
