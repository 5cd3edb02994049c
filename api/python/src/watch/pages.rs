//! Write tracking by the kernel, which Linux has had since 6.7.
//!
//! Pages are write-protected through `userfaultfd` in its asynchronous mode: the first write to each lifts the
//! protection, with no signal and no thread of ours, and `PAGEMAP_SCAN` tells where that has happened.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{io, process, ptr};

use linux_raw_sys::general::{
    PAGE_IS_WRITTEN, PM_SCAN_CHECK_WPASYNC, PM_SCAN_WP_MATCHING, UFFD_FEATURE_WP_ASYNC, UFFD_FEATURE_WP_UNPOPULATED,
    UFFD_USER_MODE_ONLY, page_region, pm_scan_arg, uffdio_api, uffdio_range, uffdio_register,
};
use linux_raw_sys::ioctl::{UFFDIO_API, UFFDIO_REGISTER, UFFDIO_UNREGISTER};

use super::overlap;

const UFFD_API: u64 = 0xaa;
const UFFDIO_REGISTER_MODE_WP: u64 = 2;
const PAGEMAP_SCAN: u32 = libc::_IOWR::<pm_scan_arg>(b'f' as u32, 16) as u32;

/// Only taken under the GIL, so no thread holds it when Python forks.
static TRACKER: Mutex<Option<Tracker>> = Mutex::new(None);

/// One for the process, since a page has one protection however many weights lie in it.
struct Tracker {
    faults: OwnedFd,
    page_map: File,
    /// A forked child inherits both files, but they still speak of its parent's memory.
    process: u32,
    /// By number, the ranges in which no write has been seen.
    unwritten: BTreeMap<u64, Range<usize>>,
    numbers_given: u64,
}

/// Whole pages, tracked until this is dropped.
pub struct Tracked {
    pages: Range<usize>,
    number: u64,
    process: u32,
}

pub fn page_bytes() -> usize {
    // SAFETY: the call has no preconditions.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

fn lock() -> MutexGuard<'static, Option<Tracker>> {
    TRACKER.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Tracked {
    pub fn new(pages: Range<usize>) -> io::Result<Self> {
        let (mut slot, process) = (lock(), process::id());
        let tracker = match &mut *slot {
            Some(tracker) if tracker.process == process => tracker,
            other => other.insert(Tracker::open()?),
        };
        tracker.protect(&pages)?;
        tracker.numbers_given += 1;
        tracker.unwritten.insert(tracker.numbers_given, pages.clone());
        Ok(Self { pages, number: tracker.numbers_given, process })
    }

    /// False if in doubt.
    pub fn is_unwritten(&self) -> bool {
        self.with_tracker(|tracker| {
            tracker.unwritten.contains_key(&self.number) && matches!(tracker.first_written(&self.pages, 0), Ok(None))
        }) == Some(true)
    }

    fn with_tracker<T>(&self, work: impl FnOnce(&mut Tracker) -> T) -> Option<T> {
        lock().as_mut().filter(|_| self.process == process::id()).map(work)
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.with_tracker(|tracker| {
            tracker.unwritten.remove(&self.number);
            if !tracker.unwritten.values().any(|other| overlap(other, &self.pages)) {
                // SAFETY: the request takes this type. It fails harmlessly if the memory has gone.
                let _ = unsafe { control(&tracker.faults, UFFDIO_UNREGISTER, &mut range_of(&self.pages)) };
            }
        });
    }
}

impl Tracker {
    fn open() -> io::Result<Self> {
        // SAFETY: the call takes only flags. With the last of them it needs no privilege.
        let faults = unsafe { libc::syscall(libc::SYS_userfaultfd, libc::O_CLOEXEC | UFFD_USER_MODE_ONLY as i32) };
        // SAFETY: the descriptor is new, so nothing else owns it.
        let faults = unsafe { OwnedFd::from_raw_fd(checked(faults as i32)?) };
        let features = (UFFD_FEATURE_WP_ASYNC | UFFD_FEATURE_WP_UNPOPULATED).into();
        // SAFETY: the request takes this type.
        unsafe { control(&faults, UFFDIO_API, &mut uffdio_api { api: UFFD_API, features, ioctls: 0 }) }?;
        let page_map = File::open("/proc/self/pagemap")?;
        Ok(Self { faults, page_map, process: process::id(), unwritten: BTreeMap::new(), numbers_given: 0 })
    }

    fn protect(&mut self, pages: &Range<usize>) -> io::Result<()> {
        let mut registration = uffdio_register { range: range_of(pages), mode: UFFDIO_REGISTER_MODE_WP, ioctls: 0 };
        // SAFETY: the request takes this type, and neither call changes what the memory holds. A page that was first
        // mapped later, by a read, would look written.
        unsafe {
            checked(libc::madvise(
                ptr::with_exposed_provenance_mut(pages.start),
                pages.len(),
                libc::MADV_POPULATE_READ,
            ))?;
            control(&self.faults, UFFDIO_REGISTER, &mut registration)?;
        }
        let mut rest = pages.clone();
        // Protecting a page again wipes out the trace of a write, so those who track it learn of it now.
        while !rest.is_empty() {
            let written = self.first_written(&rest, PM_SCAN_WP_MATCHING);
            let written = written.inspect_err(|_| self.unwritten.retain(|_, other| !overlap(other, &rest)))?;
            let Some(written) = written else { break };
            self.unwritten.retain(|_, other| !overlap(other, &written));
            rest.start = written.end;
        }
        Ok(())
    }

    /// The first run of written pages. It is an error if any page is no longer tracked.
    fn first_written(&self, pages: &Range<usize>, flags: u32) -> io::Result<Option<Range<usize>>> {
        let mut run = page_region { start: 0, end: 0, categories: 0 };
        let mut scan = pm_scan_arg {
            size: size_of::<pm_scan_arg>() as u64,
            flags: (flags | PM_SCAN_CHECK_WPASYNC).into(),
            start: pages.start as u64,
            end: pages.end as u64,
            walk_end: 0,
            vec: ptr::from_mut(&mut run).expose_provenance() as u64,
            vec_len: 1,
            max_pages: 0,
            category_inverted: 0,
            category_mask: PAGE_IS_WRITTEN.into(),
            category_anyof_mask: 0,
            return_mask: PAGE_IS_WRITTEN.into(),
        };
        // SAFETY: the request takes this type, and `vec` has room for the one run.
        let runs = unsafe { control(&self.page_map, PAGEMAP_SCAN, &mut scan) }?;
        Ok((runs > 0).then_some(run.start as usize..run.end as usize))
    }
}

fn range_of(pages: &Range<usize>) -> uffdio_range {
    uffdio_range { start: pages.start as u64, len: pages.len() as u64 }
}

/// # Safety
///
/// `request` must take a `T`.
unsafe fn control<T>(file: &impl AsRawFd, request: u32, argument: &mut T) -> io::Result<i32> {
    // SAFETY: the caller vouches for the argument.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request as libc::Ioctl, ptr::from_mut(argument)) })
}

fn checked(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
