//! Runs the same unedited programs on stock SQLite and on sqalloc, and prints time and memory side by side.

use kit::workload::{self, Contender, Job, Pool, middle_half};
use kit::{Run, Sqlite};

fn rounds(usual: usize) -> usize {
    if workload::is_smoke_test() { 1 } else { usual }
}

fn compare(label: &str, command: impl Fn() -> Run, sqalloc: &Contender) {
    let measured = workload::measure(command, &[Contender::Stock, sqalloc.clone()], rounds(7));
    let (stock, ours) = (&measured[0], &measured[1]);
    let (stock_millis, our_millis) = (stock.seconds() * 1000.0, ours.seconds() * 1000.0);
    let speed_up = stock_millis / our_millis;
    print!("  {label:26}{stock_millis:7.1}{our_millis:9.1}{speed_up:8.2}x ({})", middle_half(stock.ratios(ours)));
    println!("{:9.0}{:9.0}", stock.peak(), ours.peak());
}

fn main() {
    eprintln!("Building SQLite and sqalloc, which takes a minute or two the first time. Measuring takes one more.");
    kit::shared_library();
    let pool = Pool::new(workload::scale());
    let job = |name, threads| Job { scale: workload::scale(), ..Job::new(Sqlite::Fast, name, threads) };

    println!("\n{:28}{:>16}{:24}{:>18}", "", "milliseconds", "", "peak MiB");
    println!("{:28}{1:>7}{2:>9}{3:24}{1:>9}{2:>9}", "", "stock", "sqalloc", "    speed-up");
    println!("A pool of 8 connections that nobody tuned, with SQALLOC_CACHE_SIZE=128M");
    let sized = Contender::SqallocWith("sqalloc", "SQALLOC_CACHE_SIZE", "128M");
    compare("scattered reads", || pool.command("reads"), &sized);
    compare("a large import", || pool.command("import"), &sized);

    println!("Two threads, with a soft limit of 48 MiB on both sides");
    compare("reads, large cache_size", || pool.limited("reads", 48.0), &Contender::Sqalloc);
    let requests = || job("connect", 2).plain_command().env("SOFT_LIMIT", (48 << 20).to_string());
    compare("a connection a request", requests, &Contender::Sqalloc);

    let burst = job("burst", 8).measure(&[Contender::Stock, Contender::Sqalloc], rounds(3));
    let (stock, ours) = (burst[0].idle(), burst[1].idle());
    println!("Memory still held after a burst of work: stock {stock:.0} MiB, sqalloc {ours:.0} MiB");
    println!("\nThese programs are synthetic; `cargo bench --bench apps` measures real applications.");
    println!("Each figure is the median of rounds in which the two take turns. A speed-up is stock's time divided by");
    println!("sqalloc's, and the brackets hold the middle half of the single rounds' speed-ups.");
}
