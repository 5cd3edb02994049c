//! What differs between the two binary interfaces of MPI: Open MPI's, and that of MPICH and its relatives.

use std::env;
use std::ffi::c_int;

use libloading::os::unix::Library;

/// An address in Open MPI, and an `int` in MPICH. On our little-endian targets a function that takes or writes an
/// `int` uses just the low half of this, in a register or in memory.
pub type Handle = usize;

/// Room for either kind's `MPI_Status`.
#[derive(Default)]
#[repr(C, align(8))]
pub struct Status([c_int; 6]);

#[derive(Clone, Copy)]
pub struct Flavour {
    pub world: Handle,
    pub byte: Handle,
    pub errors_return: Handle,
    pub any_source: c_int,
    /// Where a status has its source, which its tag follows.
    source_in_status: usize,
}

impl Flavour {
    pub const ANY_TAG: c_int = -1;

    const MPICH: Self =
        Self { world: 0x4400_0000, byte: 0x4c00_010d, errors_return: 0x5400_0001, any_source: -2, source_in_status: 2 };

    /// The libraries that can talk to the launcher of this process.
    pub fn library_names() -> &'static [&'static str] {
        let is_set = |name| env::var_os(name).is_some();
        if is_set("PMI_RANK") && !is_set("OMPI_COMM_WORLD_SIZE") && !is_set("PMIX_RANK") {
            &["libmpi.so.12", "libmpich.so.12"]
        } else {
            &["libmpi.so.40", "libmpi.so", "libmpi.so.12", "libmpich.so.12"]
        }
    }

    /// `scope` is the whole process, because a host that links Open MPI holds the live copies of its objects.
    pub fn of(scope: &Library) -> Result<Self, libloading::Error> {
        // SAFETY: only the address is taken.
        let object = |name: &str| unsafe { scope.get::<*const u8>(name.as_bytes()).map(|symbol| symbol.addr()) };
        match object("ompi_mpi_comm_world") {
            Ok(world) => Ok(Self {
                world,
                byte: object("ompi_mpi_byte")?,
                errors_return: object("ompi_mpi_errors_return")?,
                any_source: -1,
                source_in_status: 0,
            }),
            // MPICH's interface has this behind `MPI_COMM_DUP_FN`.
            Err(_) => object("MPIR_Dup_fn").map(|_| Self::MPICH),
        }
    }

    pub fn source_and_tag(&self, status: &Status) -> [c_int; 2] {
        [status.0[self.source_in_status], status.0[self.source_in_status + 1]]
    }
}
