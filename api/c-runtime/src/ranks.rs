//! `dynopt_ranks`

use std::ffi::c_int;
use std::time::Duration;

use dynopt_runtime::{Ranks, RunError};

use crate::arguments::{Out, offer};
use crate::handles::{Handle, Object, create};
use crate::status::{Failure, status_of};

impl Object for Ranks {
    const NAME: &str = "dynopt_ranks";
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_ranks_join(seconds: f64, out: Out<'_, Handle<Ranks>>) -> c_int {
    create(out, || {
        let timeout = Duration::try_from_secs_f64(seconds)
            .map_err(|_| Failure::misuse(format!("the time limit must be a number of seconds, not {seconds}")))?;
        Ok(Ranks::join(if timeout.is_zero() { Ranks::DEFAULT_TIMEOUT } else { timeout }).map_err(RunError::from)?)
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_ranks_position(ranks: Handle<Ranks>, rank: Out<'_, usize>, count: Out<'_, usize>) -> c_int {
    status_of(|| {
        let ranks = ranks.get()?;
        offer(rank, ranks.rank());
        offer(count, ranks.count());
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub extern "C" fn dynopt_ranks_finish(ranks: Handle<Ranks>) -> c_int {
    status_of(|| Ok(Ranks::clone(&*ranks.get()?).finish().map_err(RunError::from)?))
}
