//! BLAKE3, cut to 128 bits.
//!
//! A block is four BLAKE3 chunks, too few to fill wide vector registers. So the same chunk of many
//! blocks is hashed side by side, and then each level of their trees. The result is plain BLAKE3.

use blake3::IncrementCounter;
use blake3::platform::Platform;

use crate::BLOCK;

pub(crate) type Checksum = [u8; 16];

/// The most lanes that any vector code has.
const LANES: usize = 16;
/// With fewer blocks, hashing the chunks of each one side by side is as fast.
const LANES_MIN: usize = 4;

// From the BLAKE3 specification.
const IV: [u32; 8] =
    [0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19];
const CHUNK_START: u8 = 1;
const CHUNK_END: u8 = 2;
const PARENT: u8 = 4;
const ROOT: u8 = 8;

type Values = [[u8; 32]; LANES];

fn cut(hash: &[u8; 32]) -> Checksum {
    std::array::from_fn(|index| hash[index])
}

pub(crate) fn checksum(bytes: &[u8]) -> Checksum {
    cut(blake3::hash(bytes).as_bytes())
}

/// What [`Module::fingerprints`](loris_interface::Module::fingerprints) gives for a block that holds
/// `bytes`, and zeros after them if they are fewer than 4,096.
pub fn fingerprint(bytes: &[u8]) -> [u8; 16] {
    checksum_of_parts(&[bytes, &[0; BLOCK][bytes.len().min(BLOCK)..]])
}

/// The checksum of `parts` laid end to end.
pub(crate) fn checksum_of_parts(parts: &[&[u8]]) -> Checksum {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(part);
    }
    cut(hasher.finalize().as_bytes())
}

/// Hands `each` the index and the checksum of every block of `data`, in order.
pub(crate) fn block_checksums(data: &[u8], mut each: impl FnMut(usize, Checksum)) {
    let mut blocks = data.as_chunks::<BLOCK>().0;
    let mut index = 0;
    while blocks.len() >= LANES_MIN {
        let (batch, rest) = blocks.split_at(LANES.min(blocks.len() / LANES_MIN * LANES_MIN));
        for hash in &side_by_side(batch)[..batch.len()] {
            each(index, cut(hash));
            index += 1;
        }
        blocks = rest;
    }
    for (index, block) in (index..).zip(blocks) {
        each(index, checksum(block));
    }
}

fn side_by_side(blocks: &[[u8; BLOCK]]) -> Values {
    let (platform, count) = (Platform::detect(), blocks.len());
    let chunks = |chunk: usize| {
        let inputs: [&[u8; 1024]; LANES] =
            std::array::from_fn(|lane| &blocks[lane.min(count - 1)].as_chunks().0[chunk]);
        let mut values = Values::default();
        let (counter, out) = (chunk as u64, values.as_flattened_mut());
        platform.hash_many(
            &inputs[..count],
            &IV,
            counter,
            IncrementCounter::No,
            0,
            CHUNK_START,
            CHUNK_END,
            out,
        );
        values
    };
    let parents = |left: Values, right: Values, flags: u8| {
        let mut pairs = [[0; 64]; LANES];
        for (lane, pair) in pairs.iter_mut().enumerate() {
            pair[..32].copy_from_slice(&left[lane]);
            pair[32..].copy_from_slice(&right[lane]);
        }
        let mut values = Values::default();
        let out = values.as_flattened_mut();
        platform.hash_many(&pairs.each_ref()[..count], &IV, 0, IncrementCounter::No, flags, 0, 0, out);
        values
    };
    parents(parents(chunks(0), chunks(1), PARENT), parents(chunks(2), chunks(3), PARENT), PARENT | ROOT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_blocks_hashes_as_plain_blake3() {
        let mut data = vec![0; 40 * BLOCK];
        blake3::Hasher::new().finalize_xof().fill(&mut data);
        for count in 0..=40 {
            let data = &data[..count * BLOCK];
            let mut found = Vec::new();
            block_checksums(data, |index, sum| found.push((index, sum.to_vec())));
            let plain = data.chunks(BLOCK).map(|block| blake3::hash(block).as_bytes()[..16].to_vec());
            assert_eq!(found, plain.enumerate().collect::<Vec<_>>());
        }
    }
}
