//! Runs one program as several processes. See `docs/ranks.md`.

mod communicator;
mod cores;
mod error;
mod link;
mod member;
mod traffic;
mod transfer;

use std::env;
use std::fmt::Display;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::LoadFailure;
use crate::artifact::is_for_one_rank;
use crate::manifest::Seat;
pub(crate) use communicator::RowCopy;
use cores::Neighbourhood;
pub use error::RankError;
use link::{Link, Step};
pub(crate) use member::{Member, Turn};
pub use traffic::{Flow, Traffic};

/// This process's place among those that `mpirun` started. Clones share it.
///
/// Every rank must [join](Self::join), [load](crate::Program::load_on), [agree](Self::agree) and
/// [finish](Self::finish) in the same order. Each of these steps, and each call, succeeds on all ranks or fails on
/// all. They can go on after a failure, unless a wait ran out of time or MPI or NCCL failed. The process should
/// then end, and make no more use of MPI.
///
/// ```no_run
/// use dynopt_runtime::{DType, Program, Ranks, Session, Tensor};
///
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let ranks = Ranks::join(Ranks::DEFAULT_TIMEOUT)?;
/// let program = Program::load_on("model.dynx", &ranks)?;
/// let mut session = Session::new(&program, ranks.claim_cores(None))?;
/// if ranks.rank() == 0 {
///     let results = session.run(&[Tensor::zeros(DType::F32, vec![2, 7, 64])?])?;
/// } else {
///     session.serve(Ranks::DEFAULT_TIMEOUT)?;
/// }
/// ranks.finish()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Ranks(Arc<Shared>);

struct Shared {
    seat: Seat,
    neighbourhood: Neighbourhood,
    link: Mutex<Link>,
    programs: AtomicI64,
}

impl Ranks {
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(120);

    /// Whether this process was started as one of several, by the `mpirun` of Open MPI or MPICH, or by a launcher that
    /// speaks PMIx, such as Slurm's `srun`. Does not load MPI.
    pub fn is_launched() -> bool {
        match env::var("OMPI_COMM_WORLD_SIZE").or_else(|_| env::var("PMI_SIZE")) {
            Ok(ranks) => ranks != "1",
            Err(_) => env::var_os("PMIX_RANK").is_some() && env::var("SLURM_STEP_NUM_TASKS").as_deref() != Ok("1"),
        }
    }

    /// Whether this process should join others to run `artifact`. Launchers other than `mpirun` are also used to start
    /// unrelated copies of a program for one rank.
    #[doc(hidden)]
    pub fn is_launched_for(artifact: &Path) -> bool {
        Self::is_launched() && (env::var_os("OMPI_COMM_WORLD_SIZE").is_some() || !is_for_one_rank(artifact))
    }

    /// Loads MPI, initialises it unless the host has, and meets the other ranks of `MPI_COMM_WORLD`. No wait
    /// for another rank, now or later, lasts longer than `timeout`.
    ///
    /// A host that initialises MPI itself should ask for `MPI_THREAD_MULTIPLE`, unless only that one thread will use MPI
    /// and these ranks.
    pub fn join(timeout: Duration) -> Result<Self, RankError> {
        let mut link = Link::open(timeout)?;
        let seat = link.seat();
        let introductions = link.agree::<RankError>(Step::Join, Ok(Neighbourhood::introduction()))?;
        let neighbourhood = Neighbourhood::new(seat.rank, &introductions);
        link.has_own_core = neighbourhood.has_core_for_each();
        Ok(Self(Arc::new(Shared { seat, neighbourhood, link: Mutex::new(link), programs: AtomicI64::new(0) })))
    }

    /// This process's number, from 0.
    pub fn rank(&self) -> usize {
        self.0.seat.rank
    }

    pub fn count(&self) -> usize {
        self.0.seat.ranks
    }

    /// The threads for a session of this rank: `wanted`, or else its share of the machine's cores.
    ///
    /// If that is more than one, the calling thread and those that it starts are freed from a binding that `mpirun`
    /// chose by itself. One that the user asked for stays.
    pub fn claim_cores(&self, wanted: Option<NonZeroUsize>) -> NonZeroUsize {
        self.0.neighbourhood.claim(wanted)
    }

    /// Shares the outcome of the host's own work, such as reading a file. If it is an error on one rank, it becomes
    /// one on all.
    pub fn agree<T, E: Display + From<RankError>>(&self, outcome: Result<T, E>) -> Result<T, E> {
        self.share(Step::Agree, outcome, |_| Vec::new()).map(|(value, _)| value)
    }

    /// Changes the time limit that [`join`](Self::join) was given.
    #[doc(hidden)]
    pub fn set_timeout(&self, timeout: Duration) {
        self.link().set_limit(timeout);
    }

    /// Gives every other rank these bytes, and returns theirs. This rank's own place in the list is empty.
    ///
    /// With `is_patient`, there is no limit on the wait for the others to get this far.
    #[doc(hidden)]
    pub fn exchange(&self, bytes: &[u8], is_patient: bool) -> Result<Vec<Vec<u8>>, RankError> {
        self.link().exchange(bytes, is_patient)
    }

    /// Waits for every rank to finish, and finalises MPI if [`join`](Self::join) initialised it. `mpirun` takes a
    /// process that ends without this to have failed.
    pub fn finish(self) -> Result<(), RankError> {
        self.link().close()
    }

    pub(crate) fn seat(&self) -> Seat {
        self.0.seat
    }

    pub(crate) fn local_rank(&self) -> usize {
        self.0.neighbourhood.local_rank
    }

    /// Runs `load`, which is given the program's number and returns its artifact's checksum too. Succeeds if it does
    /// on every rank, with one checksum.
    pub(crate) fn load<T>(&self, load: impl FnOnce(i64) -> Result<(T, u64), LoadFailure>) -> Result<T, LoadFailure> {
        let outcome = load(self.0.programs.fetch_add(1, Ordering::Relaxed));
        let ((loaded, _), checksums) =
            self.share(Step::Load, outcome, |(_, checksum)| checksum.to_le_bytes().into())?;
        match checksums.iter().position(|checksum| *checksum != checksums[0]) {
            Some(rank) => Err(RankError::Mismatch(format!("rank 0 and rank {rank} hold different artifacts")).into()),
            None => Ok(loaded),
        }
    }

    fn share<T, E: Display + From<RankError>>(
        &self,
        step: Step,
        outcome: Result<T, E>,
        describe: impl FnOnce(&T) -> Vec<u8>,
    ) -> Result<(T, Vec<Vec<u8>>), E> {
        match outcome {
            Ok(value) => self.link().agree(step, Ok(describe(&value))).map(|shared| (value, shared)),
            Err(error) => Err(self.link().agree(step, Err(error)).expect_err("a step that failed here has failed")),
        }
    }

    fn link(&self) -> MutexGuard<'_, Link> {
        self.0.link.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
