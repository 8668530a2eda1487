//! The stats file, as the library keeps it in a running program. `tests/show.rs` has the reader's own cases.

use kit::{Json, Program, Route, Run, Scratch, available, has_tool, launch, launcher};
use std::fs::{self, File, Permissions};
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Instant;

const GROW: &str = "CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES (randomblob(1000000))";
/// How far the manual lets the file trail a program with one thread.
const SLACK: u64 = 96 << 10;

fn program() -> PathBuf {
    Program::build("tests/c/daemon.c", Route::PreloadedSymbolic).path
}

/// A running `tests/c/daemon.c`, and its last answer.
struct Daemon {
    child: Child,
    answers: BufReader<ChildStdout>,
    pid: u64,
    in_use: u64,
}

impl Daemon {
    fn launch(folder: &Scratch, pattern: &str) -> Self {
        let mut command = Command::new(launcher());
        Self::start(command.args(["--stats-file", pattern]).arg(program()), folder)
    }

    fn start(command: &mut Command, folder: &Scratch) -> Self {
        command.current_dir(&folder.0).env_remove("LD_LIBRARY_PATH");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { answers: BufReader::new(child.stdout.take().unwrap()), child, pid: 0, in_use: 0 }
    }

    fn obey(&mut self, line: &str) -> &mut Self {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        let mut answer = String::new();
        self.answers.read_line(&mut answer).unwrap();
        let Some((pid, in_use)) = answer.trim().split_once(' ') else { panic!("died at {line}: {}", self.end()) };
        (self.pid, self.in_use) = (pid.parse().unwrap(), in_use.parse().unwrap());
        self
    }

    /// Only a SQLite that sqalloc serves can make its figures grow.
    fn grow(&mut self) -> &mut Self {
        let before = self.in_use;
        assert!(self.obey(GROW).in_use > before + 900_000, "sqalloc is not active");
        self
    }

    /// Checks that the file shows this process as it is now.
    #[track_caller]
    fn is_in(&self, file: &Path) -> Json {
        let row = shown(file);
        assert!(row["running"] == true && row["pid"] == self.pid && row["program"] == "daemon", "{row}");
        assert!(row["in_use"].as_u64().unwrap().abs_diff(self.in_use) <= SLACK, "{} in use: {row}", self.in_use);
        row
    }

    /// Lets it and its children exit, and returns their complaints.
    fn end(&mut self) -> String {
        drop(self.child.stdin.take());
        let mut stderr = String::new();
        self.child.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
        let status = self.child.wait().unwrap();
        assert!(status.success(), "{status}: {stderr}");
        stderr
    }
}

#[track_caller]
fn shown(file: &Path) -> Json {
    launch(&["--show=json", file.to_str().unwrap()]).ok().json()
}

fn file_count(folder: &Scratch) -> usize {
    folder.0.read_dir().unwrap().count()
}

#[track_caller]
fn assert_one_warning(stderr: &str, cause: &str) {
    let is_ours = stderr.starts_with("sqalloc: cannot write the stats file");
    assert!(is_ours && stderr.contains(cause) && stderr.lines().count() == 1, "not \"{cause}\": {stderr}");
}

#[test]
fn the_file_follows_the_program_and_outlasts_a_kill() {
    let folder = Scratch::default();
    let mut daemon = Daemon::launch(&folder, "%p.stats");
    let file = folder.0.join(format!("{}.stats", daemon.grow().pid));
    for _ in 0..12 {
        daemon.obey("INSERT INTO t VALUES (randomblob(20000))").is_in(&file);
    }
    let last = daemon.obey("DROP TABLE t; VACUUM").is_in(&file);
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(fs::read_dir(format!("/proc/{}/task", daemon.pid)).unwrap().count(), 1, "a thread was added");
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.pid)).unwrap();
    assert!(status.contains("SigCgt:\t0000000000000000"), "a signal handler was added: {status}");

    daemon.child.kill().unwrap();
    daemon.child.wait().unwrap();
    let row = shown(&file);
    assert!(row["running"] == false && row["in_use"] == last["in_use"] && row["peak"].as_u64() > Some(1_000_000));
}

#[test]
fn a_level_use_and_a_loop_over_large_values_cost_few_writes() {
    let folder = Scratch::default();
    let mut daemon = Daemon::launch(&folder, "stats");
    // This way of writing is the one that the kernel counts.
    daemon.obey("forbid copying").grow();
    let writes = |pid: u64| -> u128 {
        let counts = fs::read_to_string(format!("/proc/{pid}/io")).unwrap();
        counts.lines().find_map(|line| line.strip_prefix("syscw: ")).unwrap().parse().unwrap()
    };
    if available("/proc/self/io", Path::new("/proc/self/io").exists()) {
        for (work, at_first, in_a_period) in [("ripple", 0, 2), ("swing often", 500, 25)] {
            let (before, start) = (writes(daemon.pid), Instant::now());
            daemon.obey(work).is_in(&folder.0.join("stats"));
            let (made, periods) = (writes(daemon.pid) - before, start.elapsed().as_millis() / 100 + 2);
            assert!(made <= at_first + in_a_period * periods, "{made} writes for 40,000 calls: {work}");
        }
    }
    assert_eq!(daemon.end(), "");
}

#[test]
fn misses_reach_the_file_while_the_use_stands_still() {
    let folder = Scratch::default();
    let mut daemon = Daemon::launch(&folder, "stats");
    daemon.grow().obey("ATTACH 'a.db' AS a; PRAGMA a.cache_size=50; CREATE TABLE a.big(x)");
    daemon.obey("INSERT INTO a.big VALUES (randomblob(3000000))");
    daemon.obey("read for a while");
    let row = shown(&folder.0.join("stats"));
    assert!(row["page_rereads"].as_u64() > Some(5000) && row["page_misses"].as_u64() > Some(5000), "{row}");
    assert_eq!(daemon.end(), "");
}

#[test]
fn a_peak_just_before_a_kill_is_in_the_file() {
    let folder = Scratch::default();
    let mut daemon = Daemon::launch(&folder, "stats");
    writeln!(daemon.grow().child.stdin.as_ref().unwrap(), "peak and die").unwrap();
    assert!(!daemon.child.wait().unwrap().success());
    let row = shown(&folder.0.join("stats"));
    assert!(row["peak"].as_u64() > Some(daemon.in_use + (50 << 20) - SLACK), "{row}");
    assert!(row["in_use"].as_u64().unwrap() < daemon.in_use + SLACK, "{row}");
}

#[test]
fn the_heaviest_connections_are_listed_and_outlast_a_kill() {
    let folder = Scratch::default();
    let (mut daemon, file) = (Daemon::launch(&folder, "stats"), folder.0.join("stats"));
    daemon.obey("open many").obey("trim").is_in(&file);
    let metrics = launch(&["--show=prometheus", file.to_str().unwrap()]).ok().stdout;
    let series = metrics.lines().filter(|line| line.starts_with("sqalloc_connection_in_use_bytes{"));
    assert_eq!(series.filter(|line| line.contains(r#"kind="connection""#)).count(), 17, "{metrics}");

    daemon.child.kill().unwrap();
    daemon.child.wait().unwrap();
    let (row, table) = (shown(&file), launch(&["--show", file.to_str().unwrap()]).ok().stdout);
    let owners = row["connections"].as_array().unwrap();
    for (index, number) in (14..=30).rev().enumerate() {
        let (owner, name) = (&owners[index], format!("/{number}.db"));
        assert!(owner["database"].as_str().unwrap().ends_with(&name), "{row}");
        let [pages, in_use, peak] = ["page_bytes", "in_use", "peak"].map(|field| owner[field].as_u64().unwrap());
        assert!([number * 100_000, pages, in_use, peak].is_sorted() && owner["refusals"] == 0, "{owner}");
        assert!(table.lines().any(|line| line.contains("connection") && line.ends_with(&name)), "{table}");
    }
}

#[test]
fn the_last_five_runs_on_a_path_are_kept() {
    let folder = Scratch::default();
    let at = |name: &str| folder.0.join(name);
    let run = || {
        let mut daemon = Daemon::launch(&folder, "stats");
        daemon.grow().child.kill().unwrap();
        daemon.child.wait().unwrap();
        daemon.pid
    };
    let pids: Vec<u64> = (0..8).map(|_| run()).collect();
    assert_eq!(file_count(&folder), 6);
    for age in 1..=5 {
        assert_eq!(shown(&at(&format!("stats.previous{age}")))["pid"], pids[7 - age]);
    }

    fs::write(at("stats.previous2"), "precious").unwrap();
    run();
    assert_eq!(fs::read_to_string(at("stats.previous2")).unwrap(), "precious");
    assert_eq!(["stats.previous1", "stats.previous3"].map(|name| shown(&at(name))["pid"].clone()), [pids[7], pids[6]]);
}

#[test]
fn ended_processes_leave_the_sums_and_can_be_cleaned_out() {
    let folder = Scratch::default();
    let place = folder.0.to_str().unwrap();
    let [mut running, mut killed] = [(); 2].map(|()| Daemon::launch(&folder, "%p"));
    let file = folder.0.join(running.grow().pid.to_string());
    let row = running.is_in(&file);
    killed.grow().child.kill().unwrap();
    killed.child.wait().unwrap();
    let metrics = launch(&["--show", "prometheus", place]).ok().stdout;
    let values = |metric: &str| -> Vec<u64> {
        let samples = metrics.lines().filter(|line| line.starts_with(&format!("sqalloc_{metric}{{")));
        samples.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
    };
    assert_eq!(Json::from(values("in_use_bytes")), Json::from([row["in_use"].clone()]));
    assert_eq!(["held_bytes", "page_bytes", "peak_bytes", "running"].map(|name| values(name).len()), [1, 1, 2, 2]);

    fs::write(folder.0.join("notes"), "precious").unwrap();
    assert_eq!(launch(&["--clean", place]).ok().stdout, format!("deleted {place}/{}\n", killed.pid));
    assert_eq!(launch(&["--clean", &format!("{place}/notes")]).finish().status.code(), Some(1));
    assert_eq!(file_count(&folder), 2);
    assert_eq!(running.end(), "");
}

#[test]
fn a_program_that_rewrites_its_title_keeps_its_name() {
    for rewrite in ["clear title", "pad title"] {
        let folder = Scratch::default();
        let mut daemon = Daemon::launch(&folder, "stats");
        daemon.obey(rewrite).obey("fork").grow().is_in(&folder.0.join("stats"));
        assert_eq!(daemon.end(), "");
    }
}

#[test]
fn the_file_is_kept_where_a_call_is_refused() {
    for refusal in ["forbid copying", "forbid reserving", "forbid descriptors"] {
        let folder = Scratch::default();
        let mut daemon = Daemon::launch(&folder, "stats");
        daemon.obey(refusal).grow().grow().is_in(&folder.0.join("stats"));
        assert_eq!(daemon.end(), "");
    }
}

#[test]
fn the_pages_of_a_closed_database_leave_the_file() {
    let folder = Scratch::default();
    let (mut daemon, file) = (Daemon::launch(&folder, "stats"), folder.0.join("stats"));
    assert!(daemon.grow().grow().grow().is_in(&file)["page_bytes"].as_u64() > Some(2_900_000));
    assert!(daemon.obey("close").is_in(&file)["page_bytes"].as_u64().unwrap() < SLACK);
    assert_eq!(daemon.end(), "");
}

#[test]
fn limits_refusals_trims_and_resets_show_at_once() {
    let folder = Scratch::default();
    let (mut daemon, file) = (Daemon::launch(&folder, "stats"), folder.0.join("stats"));
    assert_eq!(daemon.grow().obey("PRAGMA hard_heap_limit=50000000").is_in(&file)["hard_limit"], 50_000_000);
    assert_eq!(daemon.obey("PRAGMA soft_heap_limit=40000000").is_in(&file)["soft_limit"], 40_000_000);
    let before = daemon.obey("ask too much").is_in(&file);
    assert_eq!(before["refusals"], 1);
    assert!(daemon.obey("trim").is_in(&file)["held"].as_u64().unwrap() < before["held"].as_u64().unwrap());
    assert_eq!(daemon.obey("reset peak").is_in(&file)["peak"], daemon.in_use);
    assert_eq!(daemon.end(), "");
}

#[test]
fn after_a_clean_exit_the_file_agrees_with_the_report_on_every_route() {
    for route in [Route::PreloadedSymbolic, Route::InstalledStatic, Route::Replaced] {
        let folder = Scratch::default();
        let file = folder.0.join("stats");
        let source = if route == Route::InstalledStatic { "examples/install.c" } else { "examples/query.c" };
        let run = Program::build(source, route).run(&[]).env("SQALLOC_OWNERS", "1");
        let report = run.env("SQALLOC_STATS_FILE", &file).ok().report;
        let row = shown(&file);
        for (name, value) in row.as_object().unwrap() {
            assert!(["file", "running"].contains(&name.as_str()) || report[name] == *value, "{name}: {row} {report}");
        }
        let mut numbers = report.as_object().unwrap().iter().filter(|(_, value)| value.is_number());
        assert!(numbers.all(|(name, _)| row[name].is_number()), "{row} lacks a figure of {report}");
    }
}

#[test]
fn a_process_that_never_uses_sqlite_leaves_no_file() {
    let folder = Scratch::default();
    launch(&["--stats-file", folder.0.join("%p").to_str().unwrap(), "sh", "-c", "ls; ls"]).ok();
    let mut daemon = Daemon::launch(&folder, "%p");
    assert_eq!(daemon.grow().obey("fork").obey("exit").end(), "");
    assert_eq!(file_count(&folder), 1);
}

#[test]
fn a_folder_gets_a_file_for_each_process() {
    for given in ["in %", "in %/", "link"] {
        let folder = Scratch::default();
        fs::create_dir(folder.0.join("in %")).unwrap();
        symlink("in %", folder.0.join("link")).unwrap();
        let mut daemon = Daemon::launch(&folder, given);
        let file = |daemon: &Daemon| folder.0.join(format!("in %/{}.stats", daemon.pid));
        for order in ["trim", "fork"] {
            let file = file(daemon.obey(order).grow());
            daemon.is_in(&file);
        }
        assert_eq!(daemon.obey("exit").end(), "");
    }
}

#[test]
fn a_forked_child_gets_its_own_file() {
    for (pattern, prefix) in [("%p", ""), ("stats", "stats.")] {
        let folder = Scratch::default();
        let mut daemon = Daemon::launch(&folder, pattern);
        let parents = folder.0.join(pattern.replace("%p", &daemon.grow().pid.to_string()));
        let before = daemon.is_in(&parents);
        let childs = folder.0.join(format!("{prefix}{}", daemon.obey("fork").grow().pid));
        daemon.is_in(&childs);
        assert_eq!(shown(&parents), before);
        daemon.obey("exit").is_in(&parents);
        assert_eq!(shown(&childs)["running"], false);
        assert_eq!(daemon.end(), "");
    }
}

#[test]
fn a_daemon_that_detaches_keeps_its_folder_and_frees_its_parents_file() {
    let folder = Scratch::default();
    let mut command = Command::new(launcher());
    command.arg(program()).env("SQALLOC_STATS_FILE", "%p");
    let mut daemon = Daemon::start(&mut command, &folder);
    let parent = daemon.grow().pid;
    daemon.obey("detach");
    // `wait` would close the stdin that the child now reads.
    let stdin = daemon.child.stdin.take();
    daemon.child.wait().unwrap();
    daemon.child.stdin = stdin;
    assert_eq!(shown(&folder.0.join(parent.to_string()))["running"], false);
    let file = folder.0.join(daemon.grow().pid.to_string());
    daemon.is_in(&file);
    assert_eq!(daemon.end(), "");
}

#[test]
fn a_running_process_keeps_its_file_and_an_ended_one_gives_it_up() {
    let folder = Scratch::default();
    let file = folder.0.join("stats");
    let [mut first, mut second, mut third] = [(); 3].map(|()| Daemon::launch(&folder, "stats"));
    first.grow();
    let beside = folder.0.join(format!("stats.{}", second.grow().grow().pid));
    second.is_in(&beside);
    first.is_in(&file);
    assert_eq!(first.end(), "");
    third.grow().is_in(&file);
    assert_eq!(second.end() + &third.end(), "");
}

#[test]
fn a_file_that_is_truncated_or_deleted_comes_back() {
    let folder = Scratch::default();
    let file = folder.0.join("stats");
    // As `mktemp` would leave it, but for the mode.
    File::create(&file).unwrap().set_permissions(Permissions::from_mode(0o644)).unwrap();
    let mut daemon = Daemon::launch(&folder, "stats");
    daemon.grow();
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    for length in [0, 100] {
        File::options().write(true).open(&file).unwrap().set_len(length).unwrap();
        daemon.grow().is_in(&file);
    }
    fs::remove_file(&file).unwrap();
    daemon.obey("swing while cancelled").is_in(&file);

    fs::remove_file(&file).unwrap();
    fs::write(&file, "precious").unwrap();
    assert_one_warning(&daemon.obey("swing").grow().end(), "not a stats file");
    assert_eq!(fs::read_to_string(&file).unwrap(), "precious");
}

#[test]
fn a_file_comes_back_with_its_folder() {
    let folder = Scratch::default();
    let inner = folder.0.join("inner");
    fs::create_dir(&inner).unwrap();
    let mut daemon = Daemon::launch(&folder, "inner/stats");
    daemon.grow();
    fs::remove_dir_all(&inner).unwrap();
    daemon.grow();
    fs::create_dir(&inner).unwrap();
    daemon.grow().is_in(&inner.join("stats"));
    assert_one_warning(&daemon.end(), "folder");
}

#[test]
fn a_descriptor_that_the_program_reuses_is_left_alone() {
    let folder = Scratch::default();
    let (mut daemon, file) = (Daemon::launch(&folder, "stats"), folder.0.join("stats"));
    daemon.grow().obey("reuse descriptors").is_in(&file);
    daemon.grow().is_in(&file);
    assert!(fs::read_link(format!("/proc/{}/fd/200", daemon.pid)).unwrap().ends_with("precious"));
    assert_eq!(daemon.end(), "");
    assert_eq!(fs::read(folder.0.join("precious")).unwrap(), b"");
}

#[test]
fn a_thread_that_keeps_reusing_descriptors_loses_nothing() {
    let folder = Scratch::default();
    let (precious, content) = (folder.0.join("precious"), "precious".repeat(4096));
    fs::write(&precious, &content).unwrap();
    // The number that an open would get, and one that a descriptor for keeping would be moved to.
    for reuse in ["keep reusing 3", "keep reusing 200"] {
        let mut daemon = Daemon::launch(&folder, "stats");
        daemon.grow().obey(reuse).obey("trim often").is_in(&folder.0.join("stats"));
        assert_eq!(daemon.end(), "");
        assert!(fs::read_to_string(&precious).is_ok_and(|found| found == content), "it was overwritten");
    }
}

#[test]
fn a_path_that_is_not_ours_gets_one_warning_and_loses_nothing() {
    let folder = Scratch::default();
    let at = |name: &str| folder.0.join(name);
    fs::write(at("notes"), "precious").unwrap();
    fs::write(at("empty"), "").unwrap();
    fs::write(at("twin"), "").unwrap();
    fs::hard_link(at("twin"), at("hard link")).unwrap();
    symlink("empty", at("link")).unwrap();
    symlink("absent", at("dangling")).unwrap();
    Run::new(&[Path::new("mkfifo"), &at("pipe")]).ok();
    let (count, long) = (file_count(&folder), "x".repeat(300));
    let foreign = ["notes", "hard link", "pipe"].map(|path| (path, "not a stats file"));
    let others = [
        ("link", "symbolic link"),
        ("dangling", "symbolic link"),
        ("no/%p", "folder"),
        ("no/", "folder"),
        (&long, "invalid"),
    ];
    for (path, cause) in foreign.into_iter().chain(others) {
        assert_one_warning(&Daemon::launch(&folder, path).obey("swing").grow().obey("fork").grow().end(), cause);
    }
    assert_eq!(["notes", "empty", "twin"].map(|name| fs::read_to_string(at(name)).unwrap()), ["precious", "", ""]);
    assert_eq!(file_count(&folder), count);
    assert!(Daemon::launch(&folder, &"x/".repeat(3000)).grow().end().contains("too long"));
}

#[test]
fn a_limit_on_file_size_does_not_kill_the_program() {
    let folder = Scratch::default();
    assert_one_warning(&Daemon::launch(&folder, "early").obey("forbid writing").grow().end(), "too large");
    assert_eq!(file_count(&folder), 0);
    let (mut daemon, file) = (Daemon::launch(&folder, "late"), folder.0.join("late"));
    daemon.grow().obey("forbid writing").grow().is_in(&file);
    fs::write(&file, "").unwrap();
    assert_one_warning(&daemon.grow().end(), "too large");
}

#[test]
fn a_full_disk_does_not_kill_the_program() {
    if !has_tool(&["unshare", "-rm", "true"]) {
        return;
    }
    let on_room_for_one = |folder: &Scratch, first: &str| {
        let script = format!(r#"mount -t tmpfs -o size=12k none "$PWD" && cd "$PWD" && {first} && exec "$@""#);
        let mut command = Command::new("unshare");
        command.args(["-rm", "sh", "-c", &script, "sh", launcher(), "--stats-file=stats"]);
        Daemon::start(command.arg(program()), folder)
    };
    let folder = Scratch::default();
    assert_one_warning(&on_room_for_one(&folder, "echo >filler").grow().grow().end(), "no storage space");

    let mut daemon = on_room_for_one(&folder, "true");
    let inside = PathBuf::from(format!("/proc/{}/cwd", daemon.grow().pid));
    fs::write(inside.join("stats"), "").unwrap();
    fs::write(inside.join("filler"), [1; 12 << 10]).unwrap();
    daemon.grow().grow();
    fs::remove_file(inside.join("filler")).unwrap();
    daemon.grow().is_in(&inside.join("stats"));
    assert_one_warning(&daemon.end(), "no storage space");
}

#[test]
fn a_file_that_is_rewritten_all_the_time_reads_whole() {
    let folder = Scratch::default();
    let (mut daemon, file) = (Daemon::launch(&folder, "stats"), folder.0.join("stats"));
    let (base, blocks) = (daemon.grow().in_use, daemon.obey("swing").is_in(&file)["blocks"].as_u64().unwrap());
    daemon.obey("swing for ever");
    for _ in 0..100 {
        let row = shown(&file);
        // Each of the threads' blocks is one megabyte, so figures of two moments would not match.
        let megabytes = row["in_use"].as_u64().unwrap().saturating_sub(base) >> 20;
        assert_eq!(row["blocks"], blocks + megabytes, "{row}");
    }
    assert_eq!(daemon.end(), "");
}

#[test]
fn a_running_process_keeps_its_file_on_overlayfs() {
    let (trial, folder) = (Scratch::default(), Scratch::default());
    let script =
        "mkdir lower upper work merged && mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work none merged";
    if !has_tool(&["unshare", "-rm", "sh", "-c", &format!("cd '{}' && {script}", trial.0.display())]) {
        return;
    }
    let mut command = Command::new("unshare");
    let script = format!(r#"{script} && cd merged && exec "$@""#);
    command.args(["-rm", "sh", "-c", &script, "sh", launcher(), "--stats-file=stats"]).arg(program());
    let mut daemon = Daemon::start(&mut command, &folder);
    let inside = PathBuf::from(format!("/proc/{}/cwd", daemon.grow().pid));
    let file = inside.join("stats");
    daemon.is_in(&file);
    assert_eq!(launch(&["--clean", inside.to_str().unwrap()]).ok().stdout, "");

    let parents = shown(&file);
    let childs = inside.join(format!("stats.{}", daemon.obey("fork").grow().pid));
    daemon.is_in(&childs);
    assert_eq!(shown(&file), parents);
    daemon.obey("exit").is_in(&file);
    assert_eq!(shown(&childs)["running"], false);

    daemon.obey("reuse descriptors").grow().is_in(&file);
    assert!(fs::read_link(format!("/proc/{}/fd/200", daemon.pid)).unwrap().ends_with("precious"));
    assert_eq!(fs::read(inside.join("precious")).unwrap(), b"");
    assert_eq!(daemon.end(), "");
}
