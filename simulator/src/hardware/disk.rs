//! One device's medium and volatile write cache, and what a power cut makes of them.

use std::ops::Range;
use std::sync::Arc;

use rand::Rng;
use rand::seq::SliceRandom;

use super::image::{BLOCK_BYTES, Block, Image};

const SECTOR_BYTES: usize = 512;

/// A request that the device has acknowledged and not yet made durable.
#[derive(Clone)]
pub(crate) enum Unflushed {
    Write { first: usize, blocks: Arc<[Block]> },
    Discard(Range<usize>),
}

impl Unflushed {
    fn blocks(&self) -> Range<usize> {
        match self {
            Self::Write { first, blocks } => *first..first + blocks.len(),
            Self::Discard(blocks) => blocks.clone(),
        }
    }

    fn apply(&self, image: &mut Image) {
        match self {
            Self::Write { first, blocks } => {
                for (index, block) in blocks.iter().enumerate() {
                    image.set(first + index, Some(Arc::clone(block)));
                }
            }
            Self::Discard(blocks) => image.clear(blocks.clone()),
        }
    }

    /// Applies some of its sectors.
    fn tear(&self, image: &mut Image, random: &mut impl Rng) {
        let blocks = self.blocks();
        for index in blocks.clone() {
            let new = match self {
                Self::Write { blocks: data, .. } => &*data[index - blocks.start],
                Self::Discard(_) if image.get(index).is_none() => continue,
                Self::Discard(_) => &[0; BLOCK_BYTES],
            };
            // One bit a sector. Whole and missing blocks are made common, or they would hardly occur.
            let kept = [0, u8::MAX, random.random(), u8::MAX >> random.random_range(1..8)];
            let kept = kept[random.random_range(0..kept.len())];
            image.edit(index, |block| {
                for sector in (0..BLOCK_BYTES / SECTOR_BYTES).filter(|sector| kept >> sector & 1 == 1) {
                    let bytes = sector * SECTOR_BYTES..(sector + 1) * SECTOR_BYTES;
                    block[bytes.clone()].copy_from_slice(&new[bytes]);
                }
            });
        }
    }
}

#[derive(Clone)]
pub(crate) struct Disk {
    /// What reads return.
    pub(crate) visible: Image,
    /// What the last flush left.
    pub(crate) durable: Image,
    /// What it held before the last flush that changed anything.
    pub(crate) earlier: Image,
    unflushed: Vec<Unflushed>,
}

impl Disk {
    pub(crate) fn new(image: Image) -> Self {
        Self { visible: image.clone(), durable: image.clone(), earlier: image, unflushed: Vec::new() }
    }

    pub(crate) fn accept(&mut self, request: Unflushed) {
        request.apply(&mut self.visible);
        self.unflushed.push(request);
    }

    pub(crate) fn flush(&mut self) {
        if !self.unflushed.is_empty() {
            self.earlier = std::mem::replace(&mut self.durable, self.visible.clone());
            self.unflushed.clear();
        }
    }

    /// One of the images that the device may hold if its write cache is lost now.
    pub(crate) fn after_power_loss(&self, random: &mut impl Rng) -> Image {
        let mut image = self.durable.clone();
        let Some(last) = self.unflushed.last() else { return image };
        match random.random_range(0..8) {
            0 => {}
            1 => return self.visible.clone(),
            // A commit record that overtakes all that it refers to.
            2 => last.apply(&mut image),
            3 | 4 => {
                let victim = random.random_range(0..self.unflushed.len());
                let torn = random.random();
                for (index, request) in self.unflushed.iter().enumerate() {
                    if index != victim {
                        request.apply(&mut image);
                    } else if torn {
                        request.tear(&mut image, random);
                    }
                }
            }
            _ => {
                let mut requests: Vec<_> = self.unflushed.iter().collect();
                requests.shuffle(random);
                for request in requests {
                    match random.random_range(0..4) {
                        0 => {}
                        1 => request.tear(&mut image, random),
                        _ => request.apply(&mut image),
                    }
                }
            }
        }
        image
    }
}
