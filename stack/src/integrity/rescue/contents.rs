//! Copying the bytes of one file.

use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use loris_interface::{BLOCK_BYTES, FileId, Files};
use loris_naming::incomplete_name;

use super::folder::Folder;

const CHUNK_BYTES: u64 = 1 << 20;

/// A file in the making. Until it is known to be whole, its name says that it is not.
pub(super) struct Draft {
    pub(super) name: Vec<u8>,
    pub(super) copied_bytes: u64,
    /// What could not be read. It is a hole in the copy.
    pub(super) bad: Vec<Range<u64>>,
}

/// The first name for an incomplete `name` that `make` can use. `is_reserved` ones are left for others.
pub(super) fn under_incomplete_name<T>(
    name: &[u8],
    is_reserved: &dyn Fn(&[u8]) -> bool,
    make: impl Fn(&[u8]) -> io::Result<T>,
) -> io::Result<(Vec<u8>, T)> {
    let names = (0..1 << 16).map(|attempt| incomplete_name(name, attempt));
    for candidate in names.filter(|candidate| candidate == name || !is_reserved(candidate)) {
        match make(&candidate) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            made => return made.map(|made| (candidate, made)),
        }
    }
    Err(io::ErrorKind::AlreadyExists.into())
}

impl Draft {
    /// Copies what can be read of `file`, and keeps its holes. If the destination fails, nothing is left there.
    pub(super) fn copy(
        (files, file, size): (&dyn Files, FileId, u64),
        (folder, name): (&Folder, &[u8]),
        is_reserved: &dyn Fn(&[u8]) -> bool,
        progress: &mut dyn FnMut(u64) -> io::Result<()>,
    ) -> io::Result<Self> {
        let (name, target) = under_incomplete_name(name, is_reserved, |name| folder.make_file(name))?;
        let mut draft = Self { name, copied_bytes: 0, bad: Vec::new() };
        let mut write = |offset: u64, bytes: &[u8]| {
            target.write_all_at(bytes, offset)?;
            progress(bytes.len() as u64)
        };
        match target.set_len(size).and_then(|()| draft.fill(files, file, 0..size, &mut write)) {
            Ok(()) => Ok(draft),
            Err(error) => folder.remove(&draft.name).and(Err(error)),
        }
    }

    fn fill(
        &mut self,
        files: &dyn Files,
        file: FileId,
        mut rest: Range<u64>,
        write: &mut dyn FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; CHUNK_BYTES.min(rest.end) as usize];
        while !rest.is_empty() {
            let run = match files.next_data(file, rest.clone()) {
                Ok(None) => break,
                Ok(Some(run)) if run.end > rest.start => run,
                // Where the holes cannot be told, each read finds out for itself.
                _ => rest.start..rest.end.min(rest.start + CHUNK_BYTES),
            };
            for start in run.clone().step_by(CHUNK_BYTES as usize) {
                let chunk = &mut buffer[..CHUNK_BYTES.min(run.end - start) as usize];
                let read = |offset, part: &mut [u8]| {
                    files.read(file, offset, part).is_ok_and(|count| count == part.len())
                };
                if read(start, chunk) {
                    write(start, chunk)?;
                    self.copied_bytes += chunk.len() as u64;
                    continue;
                }
                for (offset, block) in
                    (start..).step_by(BLOCK_BYTES as usize).zip(chunk.chunks_mut(BLOCK_BYTES as usize))
                {
                    let end = offset + block.len() as u64;
                    if read(offset, block) || read(offset, block) {
                        write(offset, block)?;
                        self.copied_bytes += block.len() as u64;
                    } else if let Some(last) = self.bad.last_mut().filter(|last| last.end == offset) {
                        last.end = end;
                    } else {
                        self.bad.push(offset..end);
                    }
                }
            }
            rest.start = run.end;
        }
        Ok(())
    }
}
