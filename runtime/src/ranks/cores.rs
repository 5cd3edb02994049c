//! Shares a machine's cores and GPUs among the ranks that run on it.

use std::num::NonZeroUsize;
use std::{env, fs};

use rustix::process::getppid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The `mpirun` of Open MPI 4 sets one of these when it is told where to put ranks.
const PLACEMENT_SETTINGS: [&str; 10] = [
    "hwloc_base_binding_policy",
    "hwloc_base_bind_to_core",
    "hwloc_base_bind_to_socket",
    "hwloc_base_cpu_list",
    "hwloc_base_cpu_set",
    "hwloc_base_slot_list",
    "orte_rankfile",
    "rmaps_base_cpus_per_proc",
    "rmaps_base_mapping_policy",
    "rmaps_rank_file_path",
];

/// That of Open MPI 5 tells its ranks nothing, but has one of these on its command line, or in a `PRTE_MCA_` variable.
const PLACEMENT_OPTIONS: [&str; 12] = [
    "bind-to",
    "cpu-list",
    "cpu-set",
    "cpus-per-",
    "hwloc_base_binding_policy",
    "hwloc_default_binding_policy",
    "hwloc_default_cpu_list",
    "map-by",
    "rankfile",
    "rmaps_base_mapping_policy",
    "rmaps_default_mapping_policy",
    "slot-list",
];

const MASK_BYTES: usize = CpuSet::MAX_CPU / 8;

/// Where a rank stands among those on its machine.
pub(super) struct Neighbourhood {
    pub local_rank: usize,
    /// The local ranks that may use some of this rank's cores, itself included.
    sharers: usize,
    cores: CpuSet,
}

impl Neighbourhood {
    /// What a rank tells the others: the cores that it may use, and the name of its machine.
    pub fn introduction() -> Vec<u8> {
        let cores = allowed_cores();
        let byte = |at: usize| (0..8).map(|bit| u8::from(cores.is_set(8 * at + bit)) << bit).sum();
        (0..MASK_BYTES).map(byte).chain(rustix::system::uname().nodename().to_bytes().iter().copied()).collect()
    }

    pub fn new(rank: usize, introductions: &[Vec<u8>]) -> Self {
        let split = |rank: usize| introductions[rank].split_at_checked(MASK_BYTES).unwrap_or_default();
        let (mask, machine) = split(rank);
        let locals = || (0..introductions.len()).filter(|&other| split(other).1 == machine);
        let shares = |&other: &usize| split(other).0.iter().zip(mask).any(|(theirs, ours)| theirs & ours != 0);
        Self {
            local_rank: locals().filter(|&other| other < rank).count(),
            sharers: locals().filter(shares).count().max(1),
            cores: allowed_cores(),
        }
    }

    pub fn has_core_for_each(&self) -> bool {
        self.sharers <= self.cores.count() as usize
    }

    pub fn claim(&self, wanted: Option<NonZeroUsize>) -> NonZeroUsize {
        let Ok(bound) = sched_getaffinity(None) else { return wanted.unwrap_or(NonZeroUsize::MIN) };
        // Binding is only a matter of speed. Widened, the count of cores also reflects any quota.
        let _ = sched_setaffinity(None, &self.cores);
        let share = std::thread::available_parallelism().map_or(1, NonZeroUsize::get) / self.sharers;
        let threads = wanted.or(NonZeroUsize::new(share)).unwrap_or(NonZeroUsize::MIN);
        if threads == NonZeroUsize::MIN {
            let _ = sched_setaffinity(None, &bound);
        }
        threads
    }
}

/// By default, `mpirun` binds each rank to one core or one socket. The user then meant the cores that `mpirun` has.
fn allowed_cores() -> CpuSet {
    sched_getaffinity(getppid().filter(|_| is_bound_by_default())).unwrap_or_default()
}

fn is_bound_by_default() -> bool {
    let is_set = |prefix: &str, setting: &str| env::var_os(format!("{prefix}_MCA_{setting}")).is_some();
    if PLACEMENT_SETTINGS.into_iter().any(|setting| is_set("OMPI", setting)) {
        return false;
    }
    if env::var_os("PRTE_LAUNCHED").is_none() {
        return is_set("OMPI", "orte_bound_at_launch");
    }
    let command = getppid().and_then(|parent| fs::read(format!("/proc/{}/cmdline", parent.as_raw_nonzero())).ok());
    let command = String::from_utf8_lossy(command.as_deref().unwrap_or_default());
    let is_given = |option| command.split('\0').any(|word| word.trim_start_matches('-').starts_with(option));
    !PLACEMENT_OPTIONS.into_iter().any(|option| is_given(option) || is_set("PRTE", option))
}
