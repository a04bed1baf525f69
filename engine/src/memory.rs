//! How much memory there is, and how much processes use, as Linux tells it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

/// A figure in kilobytes from a file in the style of `/proc/meminfo`, as bytes.
fn kilobytes(path: &str, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    let line = text.lines().find_map(|line| line.strip_prefix(label))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}

/// It is asked often, and this file costs the kernel far less than `status`.
pub fn resident_bytes() -> u64 {
    let pages = || std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse::<u64>().ok();
    pages().unwrap_or(0) * rustix::param::page_size() as u64
}

/// Without the files that it has mapped, which all processes share.
pub fn private_bytes(process: u32) -> Option<u64> {
    kilobytes(&format!("/proc/{process}/status"), "RssAnon:")
}

/// As `resident_bytes`, once the allocator has given back what an earlier run freed.
pub fn trimmed_bytes() -> u64 {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
    resident_bytes()
}

pub fn peak_bytes() -> u64 {
    kilobytes("/proc/self/status", "VmHWM:").unwrap_or(0)
}

pub fn available_bytes() -> Option<u64> {
    kilobytes("/proc/meminfo", "MemAvailable:")
}

/// The memory that a process draws on: the machine's, or that of its tightest cgroup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryPool {
    pub bytes: u64,
    /// The same for all the processes of one host that draw on it.
    pub identity: u64,
}

impl MemoryPool {
    pub fn own() -> Self {
        let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        Self::tightest(
            &groups,
            Path::new("/sys/fs/cgroup"),
            kilobytes("/proc/meminfo", "MemTotal:").unwrap_or(u64::MAX),
        )
    }

    /// Reads cgroups of either version. Of two with one limit, the outer is the one that is shared.
    fn tightest(groups: &str, root: &Path, installed: u64) -> Self {
        let own =
            groups.lines().filter_map(|line| Some(Path::new(line.splitn(3, ':').nth(2)?.trim_start_matches('/'))));
        let files = own.flat_map(Path::ancestors).flat_map(|group| {
            [root.join(group).join("memory.max"), root.join("memory").join(group).join("memory.limit_in_bytes")]
        });
        let pools = files.filter_map(|file| {
            let bytes = std::fs::read_to_string(&file).ok()?.trim().parse().ok()?;
            Some(Self { bytes, identity: file.metadata().ok()?.ino() })
        });
        let machine = Self { bytes: installed, identity: 0 };
        pools
            .chain([machine])
            .reduce(|inner, outer| if inner.bytes < outer.bytes { inner } else { outer })
            .unwrap_or(machine)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tasks_share_the_limit_of_their_job_unless_their_own_is_tighter() {
        let root = tempfile::tempdir().unwrap();
        for (group, limit) in [("job", "800"), ("job/a", "max"), ("job/b", "800"), ("job/c", "300")] {
            std::fs::create_dir_all(root.path().join(group)).unwrap();
            std::fs::write(root.path().join(group).join("memory.max"), format!("{limit}\n")).unwrap();
        }
        let [a, b, c] =
            ["a", "b", "c"].map(|task| MemoryPool::tightest(&format!("0::/job/{task}\n"), root.path(), 9000));
        assert_eq!((a, a.bytes, c.bytes), (b, 800, 300));
        assert_ne!(a.identity, c.identity);
        assert_eq!(MemoryPool::tightest("0::/job/a\n", root.path(), 500), MemoryPool { bytes: 500, identity: 0 });
    }
}
