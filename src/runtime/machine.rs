//! A `Machine` gives access to the clock and to the processes of this host.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

/// This identifies a process for good, which its id alone cannot do, since ids are reused.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Process {
    pub host: String,
    /// This names the boot and the namespace within which `pid` is valid. It is empty if they cannot be known.
    pub scope: String,
    pub pid: u32,
    /// The start time is counted in clock ticks since boot.
    pub started: u64,
}

pub trait Machine: Send + Sync {
    fn now(&self) -> Timestamp;

    fn process(&self) -> Process;

    /// Returns whether a process still runs, or `None` if this machine cannot tell.
    fn is_alive(&self, process: &Process) -> Option<bool>;
}

pub struct ThisMachine(Process);

impl Default for ThisMachine {
    fn default() -> Self {
        let pid = std::process::id();
        let scope = || {
            let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
            let is_our_proc = std::fs::read_link("/proc/self").ok()?.to_str()? == pid.to_string();
            if !is_our_proc {
                return None;
            }
            let namespace = std::fs::read_link("/proc/self/ns/pid").ok()?;
            Some(format!("{} {}", boot.trim(), namespace.display()))
        };
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        Self(Process {
            host,
            scope: scope().unwrap_or_default(),
            pid,
            started: status(pid).map_or(0, |(_, started)| started),
        })
    }
}

/// Returns whether a process still runs, and when it started.
fn status(pid: u32) -> Option<(bool, u64)> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let fields: Vec<_> = stat.rsplit_once(')')?.1.split_whitespace().collect();
    // A killed process shows as a zombie while its other threads still finish their system calls.
    let runs = !matches!(*fields.first()?, "Z" | "X") || *fields.get(17)? != "1";
    Some((runs, fields.get(19)?.parse().ok()?))
}

impl Machine for ThisMachine {
    fn now(&self) -> Timestamp {
        Timestamp::now()
    }

    fn process(&self) -> Process {
        self.0.clone()
    }

    fn is_alive(&self, process: &Process) -> Option<bool> {
        if self.0.scope.is_empty() || (&process.host, &process.scope) != (&self.0.host, &self.0.scope) {
            return None;
        }
        // Another user's process can be hidden from /proc, but not from a signal test.
        let is_gone = || {
            rustix::process::Pid::from_raw(process.pid as i32).map(rustix::process::test_kill_process)
                == Some(Err(rustix::io::Errno::SRCH))
        };
        status(process.pid)
            .map(|(runs, started)| runs && started == process.started)
            .or_else(|| is_gone().then_some(false))
    }
}
