//! Mutations that suit our formats: little-endian numbers, words of text, and lists of parts.

use fastrand::Rng;

use crate::input::{join, parts};

/// Changes `input` in one place, perhaps with something of `donor`'s.
pub fn mutate(input: &mut Vec<u8>, donor: &[u8], random: &mut Rng) {
    let start = random.usize(..=input.len());
    let stretch = |len: usize| start..input.len().min(start + len);
    let (old, new) = match random.u8(..8) {
        0 => (stretch(1), vec![random.u8(..)]),
        1 => (stretch(random.usize(1..16)), Vec::new()),
        2 => {
            let from = random.usize(..=donor.len());
            let graft = &donor[from..donor.len().min(from + random.usize(1..64))];
            (stretch(if random.bool() { graft.len() } else { 0 }), graft.to_vec())
        }
        3 => (0..input.len(), with_part_of(input, donor, random)),
        4 if input.is_ascii() => {
            let is_digit = |byte: &&u8| byte.is_ascii_digit();
            let start = start + input[start..].iter().take_while(|byte| !is_digit(byte)).count();
            let digits = input[start..].iter().take_while(is_digit).count();
            (start..start + digits, edge(u64::BITS, random).to_string().into())
        }
        _ => {
            let bytes = 1 << random.u8(..4);
            (stretch(bytes), edge(8 * bytes as u32, random).to_le_bytes()[..bytes].to_vec())
        }
    };
    input.splice(old, new);
}

/// A number next to a power of two, as limits are, or next to the greatest.
fn edge(bits: u32, random: &mut Rng) -> u64 {
    let power = if random.bool() { 1u64 << random.u32(..bits) } else { 0 };
    power.wrapping_add_signed(random.i64(-2..=1))
}

fn with_part_of(input: &[u8], donor: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut all = Vec::from_iter(parts(input));
    let (place, offered) = (random.usize(..all.len()), Vec::from_iter(parts(donor)));
    let replaced = random.usize(..=1);
    all.splice(place..place + replaced, random.choice(offered).filter(|_| random.u8(..4) > 0));
    join(all.into_iter().map(<[u8]>::to_vec))
}
