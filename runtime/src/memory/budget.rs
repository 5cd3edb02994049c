//! How much more memory the process can use.
//!
//! Linux grants almost any allocation and kills the process once too much of it is touched. To fail with a
//! message instead, everything that the runtime holds is counted and compared with what the system has left.

use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::MemoryError;

/// The system is asked each time that the total passes a multiple of this, since asking reads several files.
const STEP: usize = 32 << 20;

static HELD: AtomicUsize = AtomicUsize::new(0);

/// A share of the memory budget, given back on drop.
pub(super) struct Charge(usize);

impl Charge {
    pub fn new(bytes: usize) -> Result<Self, MemoryError> {
        let held = HELD.load(Relaxed);
        if held.saturating_add(bytes) / STEP != held / STEP {
            let available = available(Path::new("/"), held);
            if bytes > available {
                return Err(MemoryError::Exhausted { needed: bytes, available });
            }
        }
        HELD.fetch_add(bytes, Relaxed);
        Ok(Self(bytes))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        HELD.fetch_sub(self.0, Relaxed);
    }
}

/// The bytes that can be added to the `held` ones. A limit that cannot be read is no limit.
fn available(root: &Path, held: usize) -> usize {
    let kibibytes = |file: &str, key: &str| Some(field(&root.join(file), key)?.saturating_mul(1024));
    let swap = kibibytes("proc/meminfo", "SwapFree:").unwrap_or(0);
    let machine = kibibytes("proc/meminfo", "MemAvailable:").map(|free| free.saturating_add(swap));
    let free = machine.into_iter().chain(free_in_cgroups(root)).min().unwrap_or(usize::MAX);
    // The system does not yet count the pages that we hold but have not touched.
    let untouched = held.saturating_sub(kibibytes("proc/self/status", "RssAnon:").unwrap_or(0));
    free.saturating_sub(untouched)
}

/// Where one version of cgroups keeps its memory figures.
struct Controller {
    mount: &'static str,
    limit: &'static str,
    usage: &'static str,
    /// Keys in `memory.stat` of the page cache, which counts as usage but is given up on demand.
    cache: [&'static str; 2],
}

const CGROUP_V1: Controller = Controller {
    mount: "sys/fs/cgroup/memory",
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    cache: ["total_active_file", "total_inactive_file"],
};

const CGROUP_V2: Controller = Controller {
    mount: "sys/fs/cgroup",
    limit: "memory.max",
    usage: "memory.current",
    cache: ["active_file", "inactive_file"],
};

impl Controller {
    fn free_in(&self, group: &Path) -> Option<usize> {
        let number = |file| fs::read_to_string(group.join(file)).ok()?.trim().parse::<usize>().ok();
        let limit = number(self.limit)?;
        let cache = self.cache.iter().filter_map(|key| field(&group.join("memory.stat"), key)).sum();
        Some(limit.saturating_sub(number(self.usage)?.saturating_sub(cache)))
    }
}

/// The least room left in any cgroup that the process is in, or in an ancestor of one.
fn free_in_cgroups(root: &Path) -> Option<usize> {
    let memberships = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let free_for = |membership: &str| {
        let (controllers, group) = membership.split_once(':')?.1.split_once(":/")?;
        let controller = match controllers {
            "" => &CGROUP_V2,
            _ if controllers.split(',').any(|name| name == "memory") => &CGROUP_V1,
            _ => return None,
        };
        let mount = root.join(controller.mount);
        Path::new(group).ancestors().filter_map(|group| controller.free_in(&mount.join(group))).min()
    };
    memberships.lines().filter_map(free_for).min()
}

/// The number after `key` in a file of `key number` lines.
fn field(file: &Path, key: &str) -> Option<usize> {
    fs::read_to_string(file).ok()?.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == key).then(|| words.next()?.parse().ok())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn available_with(files: &[(&str, &str)], held: usize) -> usize {
        let root = tempfile::tempdir().unwrap();
        let machine = [
            ("proc/meminfo", "MemTotal: 900 kB\nMemAvailable: 90 kB\nSwapFree: 10 kB\n"),
            ("proc/self/status", "Name: x\nRssAnon:\t 2 kB\n"),
        ];
        for (name, text) in machine.iter().chain(files) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        available(root.path(), held)
    }

    #[test]
    fn memory_that_is_held_but_untouched_is_not_available() {
        assert_eq!(available_with(&[], 2048), 102_400);
        assert_eq!(available_with(&[], 3048), 101_400);
    }

    #[test]
    fn a_parent_cgroup_limits_its_children_and_cache_is_free() {
        let files = [
            ("proc/self/cgroup", "0::/jobs/one\n"),
            ("sys/fs/cgroup/jobs/one/memory.max", "max\n"),
            ("sys/fs/cgroup/jobs/memory.max", "5000\n"),
            ("sys/fs/cgroup/jobs/memory.current", "3000\n"),
            ("sys/fs/cgroup/jobs/memory.stat", "anon 2300\ninactive_file 500\nactive_file 200\n"),
        ];
        assert_eq!(available_with(&files, 0), 2700);
    }

    #[test]
    fn a_container_sees_its_version_1_cgroup_at_the_mount() {
        let files = [
            ("proc/self/cgroup", "5:cpu:/\n4:memory:/docker/abc\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "5000\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "1000\n"),
        ];
        assert_eq!(available_with(&files, 0), 4000);
    }
}
