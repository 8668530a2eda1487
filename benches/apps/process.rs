//! A program that is being measured, with its children.

use std::fs;
use std::mem::MaybeUninit;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// What a program and its children had used when it exited.
#[derive(Clone, Copy)]
pub struct Usage {
    pub cpu_seconds: f64,
    /// That of the largest process. The kernel starts it at the benchmark's own.
    pub peak_mib: f64,
    pub has_succeeded: bool,
}

/// It is killed when dropped, unless it has exited.
pub struct Process {
    id: libc::pid_t,
    usage: Option<Usage>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        #[expect(clippy::zombie_processes, reason = "`reap` waits for it, since only `wait4` tells its usage")]
        let child = command.process_group(0).spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { id: child.id() as libc::pid_t, usage: None }
    }

    pub fn id(&self) -> libc::pid_t {
        self.id
    }

    pub fn signal(&self, signal: libc::c_int) {
        if self.usage.is_none() {
            // SAFETY: the child has not been reaped, so the id is still its own.
            unsafe { libc::kill(self.id, signal) };
        }
    }

    pub fn has_exited(&mut self) -> bool {
        self.reap(libc::WNOHANG).is_some()
    }

    pub fn wait(&mut self) -> Usage {
        self.reap(0).expect("the child can be waited for")
    }

    fn reap(&mut self, options: libc::c_int) -> Option<Usage> {
        let (mut status, mut used) = (0, MaybeUninit::<libc::rusage>::uninit());
        // SAFETY: both pointers are to values of the right type.
        if self.usage.is_none() && unsafe { libc::wait4(self.id, &mut status, options, used.as_mut_ptr()) } == self.id {
            // SAFETY: `wait4` has filled it.
            let used = unsafe { used.assume_init() };
            let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
            self.usage = Some(Usage {
                cpu_seconds: seconds(used.ru_utime) + seconds(used.ru_stime),
                peak_mib: used.ru_maxrss as f64 / 1024.0,
                has_succeeded: status == 0,
            });
        }
        self.usage
    }

    /// Whether it has mapped a file with this text in its path.
    pub fn has_loaded(&self, library: &str) -> bool {
        fs::read_to_string(format!("/proc/{}/maps", self.id)).is_ok_and(|maps| maps.contains(library))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.usage.is_none() {
            // SAFETY: the child has not been reaped, and leads a group of its own.
            unsafe { libc::kill(-self.id, libc::SIGKILL) };
            self.reap(0);
        }
    }
}

/// The largest value of a field of `/proc/PID/status`, such as `VmRSS`, among a running process and its children.
pub fn largest_mib(id: libc::pid_t, field: &str) -> f64 {
    let number = |status: &str, name: &str| -> Option<f64> {
        let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))?;
        line.split_whitespace().next()?.parse().ok()
    };
    let folders = fs::read_dir("/proc").expect("/proc is mounted").flatten();
    let statuses = folders.filter_map(|folder| fs::read_to_string(folder.path().join("status")).ok());
    let family = statuses.filter(|status| ["Pid", "PPid"].iter().any(|name| number(status, name) == Some(id.into())));
    family.filter_map(|status| number(&status, field)).reduce(f64::max).expect("the process is running") / 1024.0
}
