//! Runs SQL workloads on stock SQLite and on sqalloc, and prints time and memory side by side.

use kit::Sqlite;
use kit::workload::{Contender, Job};

fn main() {
    let contenders = [Contender::Stock, Contender::Sqalloc];
    let job = |workload: &'static str, threads: usize| Job::new(Sqlite::Fast, workload, threads);
    eprintln!("Building SQLite and sqalloc; the first time this takes about a minute.");
    job("connect", 1).measure(&contenders, 1);

    println!("\n{:24}{:>18}{:>18}", "", "seconds", "peak MiB");
    println!("{:14}{:>10}{2:>9}{3:>9}{2:>9}{3:>9}{4:>10}", "workload", "threads", "stock", "sqalloc", "speed-up");
    for workload in ["prepare", "json", "connect", "cache"] {
        for threads in [1, 2] {
            let measured = job(workload, threads).measure(&contenders, 3);
            let (stock, ours) = (&measured[0], &measured[1]);
            let (times, peaks) =
                (format!("{:9.3}{:9.3}", stock.seconds, ours.seconds), format!("{:9.1}{:9.1}", stock.peak, ours.peak));
            println!("{workload:14}{threads:>10}{times}{peaks}{:9.2}x", stock.seconds / ours.seconds);
        }
    }
    let burst = job("burst", 8).measure(&contenders, 1);
    println!("\nResident when idle after a burst: stock {:.0} MiB, sqalloc {:.0} MiB.", burst[0].idle, burst[1].idle);
    println!("Statistics and heap limits were on in every run.");
}
