//! AES-256-XTS (IEEE 1619) over the objects of one file.
//!
//! A data unit is a block of 4,096 bytes, and its tweak is `block[8] object[8]`. XTS treats each
//! *cell* of 16 bytes on its own, so any run of whole cells can be done without the rest of its block.

use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes::{Aes256, Aes256Enc, Block};

use crate::keys::KEY_BYTES;

const CELL_BYTES: usize = 16;
const CELLS_PER_BLOCK: usize = 256;
/// The low terms of x¹²⁸ + x⁷ + x² + x + 1.
const MODULUS: u128 = 0x87;

type Cell = [u8; CELL_BYTES];

/// Its keys are wiped when it is dropped.
pub struct FileCipher {
    data: Aes256,
    tweak: Aes256Enc,
}

impl FileCipher {
    pub(crate) fn new(data: &[u8; KEY_BYTES], tweak: &[u8; KEY_BYTES]) -> Self {
        Self { data: Aes256::new(data.into()), tweak: Aes256Enc::new(tweak.into()) }
    }

    /// # Panics
    /// Unless `offset` and the length are multiples of 16.
    pub fn encrypt(&self, object: u32, offset: u64, bytes: &mut [u8]) {
        self.for_each_block(object, offset, bytes, |cells, masks| {
            mask(cells, masks);
            self.data.encrypt_blocks(Block::cast_slice_from_core_mut(cells));
            mask(cells, masks);
        });
    }

    /// A cell of zeroes is a hole, and stays as it is.
    ///
    /// # Panics
    /// Unless `offset` and the length are multiples of 16.
    pub fn decrypt(&self, object: u32, offset: u64, bytes: &mut [u8]) {
        self.for_each_block(object, offset, bytes, |cells, masks| {
            let mut holes = [false; CELLS_PER_BLOCK];
            for (is_hole, cell) in holes.iter_mut().zip(&*cells) {
                *is_hole = *cell == Cell::default();
            }
            mask(cells, masks);
            self.data.decrypt_blocks(Block::cast_slice_from_core_mut(cells));
            mask(cells, masks);
            for (cell, _) in cells.iter_mut().zip(holes).filter(|&(_, is_hole)| is_hole) {
                cell.fill(0);
            }
        });
    }

    /// Gives `work` the cells that lie in each block, and their masks.
    fn for_each_block(
        &self,
        object: u32,
        offset: u64,
        bytes: &mut [u8],
        work: impl Fn(&mut [Cell], &[u128]),
    ) {
        let (mut rest, odd) = bytes.as_chunks_mut::<CELL_BYTES>();
        assert!(odd.is_empty() && offset.is_multiple_of(CELL_BYTES as u64), "cells are whole");
        let first = offset / CELL_BYTES as u64;
        let mut block = first / CELLS_PER_BLOCK as u64;
        let mut skipped = (first % CELLS_PER_BLOCK as u64) as usize;
        let mut masks = [0; CELLS_PER_BLOCK];
        while !rest.is_empty() {
            let cells;
            (cells, rest) = rest.split_at_mut(rest.len().min(CELLS_PER_BLOCK - skipped));
            let masks = &mut masks[..skipped + cells.len()];
            self.fill_masks(u128::from(object) << 64 | u128::from(block), masks);
            work(cells, &masks[skipped..]);
            (block, skipped) = (block + 1, 0);
        }
    }

    fn fill_masks(&self, tweak: u128, masks: &mut [u128]) {
        let mut first = Block::from(tweak.to_le_bytes());
        self.tweak.encrypt_block(&mut first);
        let mut next = u128::from_le_bytes(first.into());
        for mask in masks {
            *mask = next;
            next = (next << 1) ^ ((next.cast_signed() >> 127).cast_unsigned() & MODULUS);
        }
    }
}

fn mask(cells: &mut [Cell], masks: &[u128]) {
    for (cell, mask) in cells.iter_mut().zip(masks) {
        *cell = (u128::from_le_bytes(*cell) ^ mask).to_le_bytes();
    }
}
