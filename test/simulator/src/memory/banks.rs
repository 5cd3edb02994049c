//! Shared memory has 32 banks, each of which gives one 4-byte word at a time.

use crate::machine::{Mask, WARP, lanes};

const BANKS: usize = 32;
const WORD: usize = 4;

/// How many turns an access takes beyond the fewest. Lanes are served in groups that ask for 128 bytes at most, and
/// those that ask for the same word share a turn.
pub fn bank_conflicts(mask: Mask, offsets: &[usize; WARP], bytes: usize) -> u64 {
    let unit = bytes.max(WORD);
    let together = BANKS * WORD / unit;
    let extra_turns = |first: usize| {
        let group = mask & Mask::MAX >> (WARP - together) << first;
        let (mut turns, mut asked) = ([0_u64; BANKS], [usize::MAX; WARP]);
        for lane in lanes(group) {
            let place = offsets[lane] / unit;
            turns[place % together] += u64::from(!asked[first..lane].contains(&place));
            asked[lane] = place;
        }
        turns.into_iter().fold(1, u64::max) - 1
    };
    (0..WARP).step_by(together).map(extra_turns).sum()
}
