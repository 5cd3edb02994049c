//! The counter-based generator behind `dyn.random`: SplitMix64, whose n-th number takes no earlier one to compute.

/// The constants of the generator, for the interpreter and for generated code.
pub struct SplitMix;

impl SplitMix {
    /// What each draw adds to the key: 2^64 over the golden ratio.
    pub const STEP: i64 = 0x9e37_79b9_7f4a_7c15_u64 as i64;
    /// Each round folds the bits above a shift into those below, and then multiplies.
    pub const ROUNDS: [(u32, i64); 3] =
        [(30, 0xbf58_476d_1ce4_e5b9_u64 as i64), (27, 0x94d0_49bb_1331_11eb_u64 as i64), (31, 1)];

    pub(super) fn draw(key: i64, counter: i64) -> i64 {
        let state = key.wrapping_add(counter.wrapping_add(1).wrapping_mul(Self::STEP));
        let round =
            |bits: i64, (shift, factor): (u32, i64)| (bits ^ (bits as u64 >> shift) as i64).wrapping_mul(factor);
        Self::ROUNDS.into_iter().fold(state, round)
    }
}
