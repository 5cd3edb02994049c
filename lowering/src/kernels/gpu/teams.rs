//! Combining one scalar from each of several threads.

use crate::code::{Code, Reg};
use crate::kernels::Kernel;

impl<'c> Kernel<'c> {
    /// Each thread of an aligned team gets the combination of all their values. A team is a power of two: part or
    /// all of a warp, or else the whole block. Every thread of the warp, or of that block, must come here.
    pub fn combine_in_team(&self, value: Reg<'c>, team: i64, combine: &dyn Fn(Reg<'c>, Reg<'c>) -> Reg<'c>) -> Reg<'c> {
        let in_warp =
            (0..team.min(Code::WARP).ilog2()).fold(value, |value, bit| combine(value, value.across(1 << bit)));
        if team <= Code::WARP {
            return in_warp;
        }
        let (code, warps) = (self.code, team / Code::WARP);
        let (shared, (warp, thread)) = (code.shared_array(value.num, warps), self.thread().div_rem(Code::WARP));
        // Slower warps may still be reading what an earlier visit left.
        code.barrier();
        code.when(thread.eq(0), || shared.set(warp, in_warp));
        code.barrier();
        (0..warps).map(|warp| shared.get(value.num, warp)).reduce(combine).expect("a block has warps")
    }
}
