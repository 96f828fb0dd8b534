//! The limits of containers, as the kernel shows them.

use std::fs;

use crate::runtime::host;

#[test]
fn the_tightest_control_group_bounds_the_memory() {
    let memory = |files: &[(&str, &str)]| {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [("proc/meminfo", "MemTotal:  8388608 kB\n")].iter().chain(files) {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        }
        host::memory(root.path())
    };
    let pod = ("proc/self/cgroup", "0::/pod/job\n");
    let job = ("sys/fs/cgroup/pod/job/memory.max", "max\n");
    assert_eq!(memory(&[pod, job]), Some(8 << 30));
    assert_eq!(memory(&[pod, job, ("sys/fs/cgroup/pod/memory.max", "536870912\n")]), Some(512 << 20));
    // In a container, the group's own folder is mounted at the top.
    let old = [
        ("proc/self/cgroup", "7:cpu:/\n4:memory:/docker/1f\n"),
        ("sys/fs/cgroup/memory/memory.limit_in_bytes", "1073741824\n"),
    ];
    assert_eq!(memory(&old), Some(1 << 30));
}
