//! Files that no directory leads to, and `lost+found`.

use std::collections::BTreeSet;

use loris_interface::{FileNumber, VolumeId};

use super::amendments::Note;
use super::walk::Walk;
use super::{Mender, Place};
use crate::ledger::Ledger;
use crate::record::Record;
use crate::{Inode, Kind, NAME_BYTES_MAX, NamingError, Result};

const LOST_AND_FOUND: &[u8] = b"lost+found";
const INCOMPLETE: &str = ".incomplete";

/// `name` with `suffix`, and from the second attempt on with a number, cut to fit.
fn variant(name: &[u8], attempt: u64, suffix: &str) -> Vec<u8> {
    let suffix = if attempt == 0 { suffix.to_owned() } else { format!(".{attempt}{suffix}") };
    [&name[..name.len().min(NAME_BYTES_MAX - suffix.len())], suffix.as_bytes()].concat()
}

/// The name for what is left of a file called `name`. Each `attempt`, counted from 0, gives another.
pub fn incomplete_name(name: &[u8], attempt: u64) -> Vec<u8> {
    variant(name.strip_suffix(INCOMPLETE.as_bytes()).unwrap_or(name), attempt, INCOMPLETE)
}

impl Mender<'_> {
    /// Makes an empty directory for the volume's owner alone, under the first free variant of `name`.
    pub(super) fn make_directory(&self, parent: Inode, name: &[u8]) -> Result<Inode> {
        let inode = Inode::from(self.store.next_file(parent.volume())?);
        self.provide(inode.file())?;
        self.store_record(inode, &Record::new(Kind::Directory, 0o700, &self.owner, self.order.now))?;
        self.enter_anyhow(parent, inode, Kind::Directory, |attempt| variant(name, attempt, ""))?;
        self.recount(parent).map(|_| inode)
    }

    fn enter_anyhow(
        &self,
        parent: Inode,
        inode: Inode,
        kind: Kind,
        name: impl Fn(u64) -> Vec<u8>,
    ) -> Result<()> {
        // The file's number is free at once, however many files had the same name.
        for attempt in [0].into_iter().chain(inode.file().number.0..) {
            let place = (parent, name(attempt));
            if self.enter(&place, inode, kind)? {
                return self.store_hint(inode, &place);
            }
        }
        Err(NamingError::Exists)
    }

    /// The volume's `lost+found`, which is made if there is none.
    pub(super) fn lost_and_found(&self, volume: VolumeId) -> Result<Inode> {
        for name in (0..).map(|attempt| variant(LOST_AND_FOUND, attempt, "")) {
            let is_covered = |inode| self.attachments.values().any(|attachment| attachment.covered == inode);
            match self.find(&(Inode::top(volume), name.clone()))? {
                None => return self.make_directory(Inode::top(volume), &name),
                Some(link) if link.kind == Kind::Directory && !is_covered(link.inode) => {
                    return Ok(link.inode);
                }
                Some(_) => {}
            }
        }
        Err(NamingError::Exists)
    }
}

impl Walk<'_, '_> {
    pub(super) fn place_nameless(&mut self) -> Result<()> {
        let nameless = self.nameless()?;
        // Those that a nameless directory names get their places with it.
        let (mut directories, mut named) = (BTreeSet::new(), BTreeSet::new());
        for &inode in &nameless {
            if self.mender.guess_kind(inode)? == Some(Kind::Directory) {
                self.tidy(inode)?;
                directories.insert(inode);
                Mender::each_entry(&self.mender.directory(inode), |link, _| {
                    named.insert(link.inode);
                    Ok(())
                })?;
            }
        }
        let mut waiting: Vec<_> = directories.difference(&named).copied().collect();
        // A directory waits for the one that its hint names, for as long as others find places.
        loop {
            let before = waiting.len();
            for inode in std::mem::take(&mut waiting) {
                let parent = self.mender.hint(inode)?.map(|(parent, _)| parent);
                match parent.filter(|&parent| directories.contains(&parent) && !self.is_reached(parent)) {
                    Some(_) => waiting.push(inode),
                    None => self.place(inode)?,
                }
            }
            if waiting.len() == before {
                break;
            }
        }
        // A directory that an earlier one has brought back may be where the others belong.
        let mut order = waiting.into_iter().chain(directories).chain(nameless);
        order.try_for_each(|inode| self.place(inode))
    }

    /// The files that have no place yet and are not orphans. Leaves only true orphans on the ledger.
    fn nameless(&mut self) -> Result<Vec<Inode>> {
        let mender = &*self.mender;
        let ledger = || Ledger::new(mender.store, self.volume);
        let mut orphans = Vec::new();
        for inode in ledger().orphans(FileNumber::FIRST, usize::MAX)? {
            let record = mender.record(inode)?;
            if !self.is_reached(inode) && !self.evicted.contains_key(&inode) {
                match record {
                    Some(record) if record.links == 0 && !mender.order.incomplete.contains(&inode.file()) => {
                        orphans.push(inode);
                        continue;
                    }
                    None if mender.stat(inode)?.is_some() => mender.store.delete(inode.file())?,
                    _ => {}
                }
            }
            let mut ledger = ledger();
            ledger.remove_orphan(inode)?;
            mender.store_tree(&ledger.tree)?;
        }
        orphans.into_iter().for_each(|inode| self.reach(inode));
        let (mut nameless, mut start) = (Vec::new(), FileNumber::FIRST);
        loop {
            let batch = (self.mender.files)(self.volume, start)?;
            let Some(last) = batch.last().filter(|last| last.number >= start) else { return Ok(nameless) };
            start = FileNumber(last.number.0 + 1);
            nameless.extend(batch.into_iter().map(Inode::from).filter(|&inode| !self.is_reached(inode)));
        }
    }

    fn place(&mut self, inode: Inode) -> Result<()> {
        let (false, Some(stat)) = (self.is_reached(inode), self.mender.stat(inode)?) else { return Ok(()) };
        let (is_incomplete, stored) = (self.is_incomplete(inode)?, self.mender.record(inode)?);
        let evicted = self.evicted.remove(&inode).unwrap_or_default();
        if evicted.is_empty() && stored.is_some_and(|record| record.links == 0 && record.entries == 0) {
            // It was deleted while it was open.
            return Ok(self.mender.store.delete(inode.file())?);
        }
        let hint = self.mender.hint(inode)?;
        let last_place = hint.clone().filter(|_| !stored.is_some_and(|record| record.hint_outdated));
        let settled =
            match self.mender.guess_kind(inode)?.filter(|_| !is_incomplete || stat.allocated_bytes > 0) {
                Some(kind) => self.mender.settle(inode, kind, None)?,
                None => self.mender.store.delete(inode.file()).map(|()| None)?,
            };
        if let Some(settled) = settled.as_ref().filter(|_| !is_incomplete)
            && self.restore(inode, &settled.record)?
        {
            return self.descend(inode, settled);
        }
        if let Some((parent, _)) = last_place.as_ref().filter(|_| evicted.is_empty()) {
            self.account_for(*parent);
        }
        let name = evicted.first().or(hint.as_ref()).map(|(_, name)| name.clone());
        let places: Vec<Option<Place>> =
            if evicted.is_empty() { vec![last_place] } else { evicted.into_iter().map(Some).collect() };
        let what = match settled {
            None => "nothing is left of it, and the name is removed",
            Some(_) if is_incomplete => "what is left of it is kept under another name",
            Some(_) => "no directory leads to it",
        };
        let (moved, is_loss) = (settled.is_some(), is_incomplete || settled.is_none());
        let notes = places.into_iter().map(|place| Note { inode, place, moved, what: what.into(), is_loss });
        self.mender.notes.extend(notes);
        let Some(mut settled) = settled else { return Ok(()) };

        let name = name.unwrap_or_else(|| format!("#{}", inode.file().number).into_bytes());
        let parent = self.mender.lost_and_found(self.volume)?;
        self.reach(parent);
        self.grown.insert(parent);
        self.mender.enter_anyhow(parent, inode, settled.record.kind, |attempt| match is_incomplete {
            true => incomplete_name(&name, attempt),
            false => variant(&name, attempt, ""),
        })?;
        settled.record.hint_outdated = false;
        settled.record.links = if is_incomplete { 1 } else { settled.record.links };
        self.mender.store_record(inode, &settled.record)?;
        self.descend(inode, &settled)
    }
}
