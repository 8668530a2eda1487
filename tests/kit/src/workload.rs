//! Runs the SQL workloads of `benches/c` under several allocators in turn.

use crate::{Cc, Run, Sqlite, cargo, out_dir, root, succeed};
use std::fs;
use std::path::PathBuf;

/// The workloads that measure speed. `burst` measures the memory left when idle.
pub const WORKLOADS: [&str; 9] =
    ["prepare", "aggregate", "json", "search", "connect", "wal", "cache", "lookups", "scans"];
/// Those of them that spend their time on pages.
pub const PAGE_BOUND: &[&str] = WORKLOADS.split_at(6).1;
/// The other allocators, by their features in `benches/peers`.
pub const PEERS: [&str; 3] = ["mimalloc", "jemalloc", "tcmalloc"];

/// An allocator under SQLite.
#[derive(Clone, Debug, PartialEq)]
pub enum Contender {
    /// mem1.c on glibc, with statistics on.
    Stock,
    /// The same with MEMSTATUS off.
    Glibc,
    /// SQLite's buddy allocator, with a buffer of this size and statistics on.
    Memsys5(usize),
    /// One of [`PEERS`] and its library, with MEMSTATUS off.
    Peer(&'static str, PathBuf),
    /// Preloaded, with default settings.
    Sqalloc,
    /// The same where `membarrier` is refused.
    Fenced,
    /// sqalloc's fixed backend, with a buffer of this size.
    Fixed(usize),
}

impl Contender {
    /// Builds the peers, which takes minutes the first time.
    pub fn peers() -> Vec<Self> {
        let build = |name: &'static str| {
            eprintln!("building {name}");
            let (folder, library) = (out_dir().join("peers"), Self::peer_library(name));
            let mut command = cargo();
            command.current_dir(root().join("benches/peers")).args([
                "build",
                "--release",
                "--locked",
                "--features",
                name,
            ]);
            succeed(command.arg("--target-dir").arg(&folder));
            // A new file, since a running process may have the old one mapped.
            let _ = fs::remove_file(&library);
            fs::copy(folder.join("release/libpeer.so"), &library).expect("cargo built it");
            Self::Peer(name, library)
        };
        PEERS.map(build).into()
    }

    /// Where [`peers`](Self::peers) puts one.
    pub fn peer_library(name: &str) -> PathBuf {
        out_dir().join(format!("lib{name}_peer.so"))
    }

    /// For tables.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Stock => "stock",
            Self::Glibc => "glibc",
            Self::Memsys5(_) => "memsys5",
            Self::Peer(name, _) => name,
            Self::Sqalloc => "sqalloc",
            Self::Fenced => "without membarrier",
            Self::Fixed(_) => "fixed",
        }
    }

    /// Whether statistics and heap limits work under it.
    pub fn keeps_statistics(&self) -> bool {
        !matches!(self, Self::Glibc | Self::Peer(..))
    }

    fn apply(&self, run: Run) -> Run {
        match self {
            Self::Stock => run,
            Self::Glibc => run.env("MEMSTATUS", "0"),
            Self::Memsys5(bytes) => run.env("MEMSYS5", bytes.to_string()),
            Self::Peer(_, library) => run.env("LD_PRELOAD", library).env("MEMSTATUS", "0"),
            Self::Sqalloc => run.preloaded(),
            Self::Fenced => {
                let filter = Cc::source("tests/platforms/old_kernel.c").args(["-DALONE", "-DNEWEST_ADVICE=1000", "-I"]);
                run.preloaded().under(filter.arg(root().join("tests/c")).build("old_kernel"))
            }
            Self::Fixed(bytes) => run.preloaded().env("SQALLOC_FIXED_SIZE", bytes.to_string()),
        }
    }
}

/// One way to run a workload.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    /// The build of SQLite.
    pub sqlite: Sqlite,
    /// The workload's name.
    pub workload: &'static str,
    /// Each thread runs the whole workload.
    pub threads: usize,
    /// Multiplies the data or the repetitions.
    pub scale: f64,
    /// Only `burst` heeds it.
    pub page_size: usize,
}

/// Medians over a job's runs.
#[derive(Clone, Debug)]
pub struct Measured {
    /// Wall time.
    pub seconds: f64,
    /// The wall time of each run.
    pub rounds: Vec<f64>,
    /// The most that was resident, in MiB.
    pub peak: f64,
    /// What was resident at the end, in MiB.
    pub idle: f64,
}

impl Job {
    /// At full scale, with SQLite's default page size.
    pub fn new(sqlite: Sqlite, workload: &'static str, threads: usize) -> Self {
        Self { sqlite, workload, threads, scale: 1.0, page_size: 4096 }
    }

    /// The command, under one allocator.
    pub fn command(&self, contender: &Contender) -> Run {
        contender.apply(self.plain_command())
    }

    fn plain_command(&self) -> Run {
        let library = self.sqlite.shared("libsqlite3.so.0", false);
        let driver = Cc::source("benches/c/driver.c").args(["-O2", "-fPIE", "-pie"]).link(library).build("driver");
        let words = [
            driver.into_os_string(),
            self.workload.into(),
            self.threads.to_string().into(),
            self.scale.to_string().into(),
        ];
        Run::new(&words).env("PAGE_SIZE", self.page_size.to_string())
    }

    /// As [`measure`].
    pub fn measure(&self, contenders: &[Contender], rounds: usize) -> Vec<Measured> {
        measure(|| self.plain_command(), contenders, rounds)
    }
}

/// Runs the contenders in turn, `rounds` times, and checks that each was active and that all results agree.
pub fn measure(command: impl Fn() -> Run, contenders: &[Contender], rounds: usize) -> Vec<Measured> {
    let mut samples = vec![Vec::new(); contenders.len()];
    for round in 0..rounds {
        // Each takes its turn at going first.
        for index in (0..contenders.len()).map(|index| (index + round) % contenders.len()) {
            let sample = contenders[index].apply(command()).ok().json();
            assert_eq!(sample["peer"], matches!(contenders[index], Contender::Peer(..)));
            samples[index].push(sample);
        }
    }
    assert!(samples.iter().flatten().all(|sample| sample["hash"] == samples[0][0]["hash"]), "results differ");
    let measured = |runs: &Vec<crate::Json>| {
        let all = |key: &str| runs.iter().flat_map(|run| run[key].as_f64()).collect::<Vec<_>>();
        let [seconds, peak, idle] = ["seconds", "peak", "idle"].map(|key| median(all(key)));
        Measured { seconds, rounds: all("seconds"), peak, idle }
    };
    samples.iter().map(measured).collect()
}

/// The middle value.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut sorted: Vec<f64> = values.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    sorted[sorted.len() / 2]
}

/// Whether to only prove that the benchmarks run: once, on little data, and without the peers.
pub fn is_smoke_test() -> bool {
    std::env::var_os("BENCH_SMOKE").is_some()
}
