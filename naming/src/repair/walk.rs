//! All that can be reached from the top of a volume.

use std::collections::{BTreeMap, BTreeSet};

use loris_interface::VolumeId;

use super::inodes::Settled;
use super::{Mender, Place};
use crate::directory::Link;
use crate::record::Record;
use crate::{Caller, Inode, Kind, Result, ledger};

/// The repair of one volume. It takes about a bit of memory for each sound file.
pub(super) struct Walk<'m, 'a> {
    pub(super) mender: &'m mut Mender<'a>,
    pub(super) volume: VolumeId,
    /// A bit for each file that has its place, 64 to a word.
    reached: BTreeMap<u64, u64>,
    /// The names found so far of files that have, or claim, other than one.
    names: BTreeMap<Inode, u32>,
    /// Directories that may have lost entries, each with how many it is known to lack still.
    pub(super) damaged: BTreeMap<Inode, u64>,
    /// The names that were taken from incomplete files.
    pub(super) evicted: BTreeMap<Inode, Vec<Place>>,
    /// Directories that have gained entries since they were counted.
    pub(super) grown: BTreeSet<Inode>,
}

impl<'m, 'a> Walk<'m, 'a> {
    pub(super) fn new(mender: &'m mut Mender<'a>, volume: VolumeId) -> Self {
        let (reached, names, damaged, evicted, grown) = Default::default();
        Self { mender, volume, reached, names, damaged, evicted, grown }
    }

    pub(super) fn run(mut self) -> Result<()> {
        let top = Inode::top(self.volume);
        self.mender.provide(top.file())?;
        self.mender.ledger(self.volume)?;
        self.reach(ledger::file(self.volume).into());
        self.mender.owner = self.mender.order.owner;
        if let Some(settled) = self.mender.settle(top, Kind::Directory, None)? {
            self.mender.owner = Caller::new(settled.record.uid, settled.record.gid);
            self.descend(top, &settled)?;
        }
        self.place_nameless()?;
        self.count_links()?;
        self.grown.iter().try_for_each(|&directory| self.mender.recount(directory).map(drop))?;
        for (directory, lacking) in self.damaged.into_iter().filter(|&(_, lacking)| lacking > 0) {
            self.mender.lost(directory, None, &format!("the directory has lost {lacking} of its names"));
        }
        Ok(())
    }

    pub(super) fn is_reached(&self, inode: Inode) -> bool {
        self.reached.get(&(inode.0 / 64)).is_some_and(|word| word >> (inode.0 % 64) & 1 == 1)
    }

    pub(super) fn reach(&mut self, inode: Inode) {
        *self.reached.entry(inode.0 / 64).or_default() |= 1 << (inode.0 % 64);
    }

    /// Takes in a file that has been given its first name, and all below it.
    pub(super) fn descend(&mut self, inode: Inode, settled: &Settled) -> Result<()> {
        let mut pending = Vec::new();
        self.admit(inode, settled, &mut pending);
        while let Some(directory) = pending.pop() {
            self.directory(directory, &mut pending)?;
        }
        Ok(())
    }

    fn admit(&mut self, inode: Inode, Settled { record, is_bare }: &Settled, pending: &mut Vec<Inode>) {
        self.reach(inode);
        if record.is_directory() {
            self.damaged.extend(is_bare.then_some((inode, 0)));
            pending.push(inode);
        } else if record.links != 1 {
            self.names.insert(inode, 1);
        }
    }

    /// Makes a directory readable, and notes whether it has lost entries.
    pub(super) fn tidy(&mut self, inode: Inode) -> Result<()> {
        if self.mender.tidy(inode)? {
            self.damaged.entry(inode).or_default();
            self.mender.mended(inode, None, "the directory is rebuilt");
        }
        Ok(())
    }

    fn directory(&mut self, inode: Inode, pending: &mut Vec<Inode>) -> Result<()> {
        self.tidy(inode)?;
        let (mut found, mut changes) = (0, Vec::new());
        Mender::each_entry(&self.mender.directory(inode), |link, name| {
            found += 1;
            let place = (inode, name.to_vec());
            let kind = self.entry(link, &place, pending)?;
            changes.extend((kind != Some(link.kind)).then_some((link, place, kind)));
            Ok(())
        })?;
        let stated = self.mender.record(inode)?.map_or(0, |record| record.entries);
        if stated > found {
            self.damaged.insert(inode, stated - found);
        }
        for (link, place, kind) in &changes {
            self.mender.remove_key(inode, &link.cookie.to_be_bytes())?;
            if let Some(kind) = kind {
                self.mender.enter(place, link.inode, *kind)?;
                self.mender.mended(link.inode, Some(place), "its entry is given the right type");
            }
        }
        if !self.mender.recount(inode)? && changes.is_empty() && !self.damaged.contains_key(&inode) {
            self.mender.mended(inode, None, "the directory's entries are counted anew");
        }
        Ok(())
    }

    /// Returns the kind that the entry should have, or `None` if it must go.
    fn entry(&mut self, link: Link, place: &Place, pending: &mut Vec<Inode>) -> Result<Option<Kind>> {
        let inode = link.inode;
        if self.is_reached(inode) {
            let kind =
                self.mender.record(inode)?.map(|record| record.kind).filter(|&kind| kind != Kind::Directory);
            match kind {
                Some(_) => *self.names.entry(inode).or_insert(1) += 1,
                None => self.mender.lost(
                    inode,
                    Some(place),
                    "the name is removed, since a directory has only one",
                ),
            }
            return Ok(kind);
        }
        if self.is_incomplete(inode)? {
            self.evicted.entry(inode).or_default().push(place.clone());
            return Ok(None);
        }
        let Some(settled) = self.mender.settle(inode, link.kind, Some(place))? else {
            self.mender.lost(inode, Some(place), "nothing is left of it, and the name is removed");
            return Ok(None);
        };
        if settled.record.is_directory() || self.mender.hint(inode)?.is_none() {
            self.mender.store_hint(inode, place)?;
        }
        self.admit(inode, &settled, pending);
        Ok(Some(settled.record.kind))
    }

    /// Whether it is a regular file that must not keep a name.
    pub(super) fn is_incomplete(&self, inode: Inode) -> Result<bool> {
        Ok(self.mender.order.incomplete.contains(&inode.file())
            && self.mender.guess_kind(inode)? == Some(Kind::File))
    }

    /// Enters a file where its hint says, if the directory there may have lost that entry.
    pub(super) fn restore(&mut self, inode: Inode, record: &Record) -> Result<bool> {
        let is_lacking = |(parent, _): &Place| self.damaged.contains_key(parent) && self.is_reached(*parent);
        let place = self.mender.hint(inode)?.filter(|place| !record.hint_outdated && is_lacking(place));
        let Some(place) = place else { return Ok(false) };
        let entered = self.mender.enter(&place, inode, record.kind)?;
        if entered {
            self.account_for(place.0);
            self.grown.insert(place.0);
        }
        Ok(entered)
    }

    /// One of the entries that `directory` has lost is now known by name.
    pub(super) fn account_for(&mut self, directory: Inode) {
        self.damaged.entry(directory).and_modify(|lacking| *lacking = lacking.saturating_sub(1));
    }

    fn count_links(&mut self) -> Result<()> {
        for (inode, mut links) in std::mem::take(&mut self.names) {
            let Some(mut record) = self.mender.record(inode)? else { continue };
            links += u32::from(links < record.links && self.restore(inode, &record)?);
            if links != record.links {
                self.mender.mended(
                    inode,
                    None,
                    &format!("its link count was {} and is now {links}", record.links),
                );
                record.links = links;
                self.mender.store_record(inode, &record)?;
            }
        }
        Ok(())
    }
}
