//! Sandboxes, resource limits, small stacks, signals and sanitizers: what stock SQLite runs under, we do.

use kit::{Cc, Program, Route, Run, Scratch, Sqlite, has_tool, launcher, shared_library, static_library};

const HOSTS: &str = "tests/c/hosts.c";
const ROUTES: [Route; 5] =
    [Route::Stock, Route::Replaced, Route::PreloadedSymbolic, Route::InstalledShared, Route::InstalledStatic];

fn everywhere(words: &[&str]) -> impl Iterator<Item = Run> {
    ROUTES.into_iter().map(move |route| Program::build(HOSTS, route).run_under(&["timeout", "-sKILL", "120"], words))
}

macro_rules! cases {
    ($($case:ident),+) => {
        $(#[test]
        fn $case() {
            for route in ROUTES {
                Program::build(HOSTS, route).run(&[stringify!($case)]).ok();
            }
        })+
    };
}

cases!(
    little_data,
    little_address_space,
    locked_memory,
    reused_stderr,
    closed_stderr,
    nothing_is_logged,
    locked_memory_stays_locked,
    fork_beside_an_unwinder,
    unwritable_stderr
);

#[test]
fn the_static_library_forks_beside_an_unwinder() {
    let program = Cc::source(HOSTS).input(static_library()).link(Sqlite::Plain.shared("libsqlite3.so.0", false));
    let program = program.args(["-rdynamic", "-lm"]).build("hosts");
    Run::new(&[program.to_str().unwrap(), "fork_beside_an_unwinder"]).with_report().ok();
}

/// gVisor links its vDSO at a high address, and does not relocate it.
#[test]
fn every_route_runs_under_gvisor() {
    let state = Scratch::default();
    let root = format!("--root={}", state.0.display());
    let sandbox = ["runsc", &root, "--network=none", "--ignore-cgroups", "--rootless", "do"];
    if !has_tool(&["runsc", "--version"]) {
        return;
    }
    if !Run::new(&[&sandbox[..], &["/bin/true"]].concat()).finish().status.success() {
        return eprintln!("skipped: this machine does not let gVisor start");
    }
    let inside =
        |words: &[&str]| Run::new(&[&sandbox[..], &["/usr/bin/env", "SQALLOC_STATS=json"], words].concat()).ok();
    assert_eq!(inside(&[launcher(), "--hard-limit=1G", "/bin/true"]).report["active"], false);
    assert_eq!(
        inside(&[Program::build("examples/alone.c", Route::AloneShared).path.to_str().unwrap()]).report["peak"],
        8
    );
    for route in &ROUTES[1..] {
        let program = Program::build("tests/c/sql.c", *route).path;
        let launch: &[&str] = if *route == Route::PreloadedSymbolic { &[launcher()] } else { &[] };
        let report = inside(&[launch, &[program.to_str().unwrap(), "hard_limit_under_threads"]].concat()).report;
        assert!(report["accounting"] == "ledger" && report["refusals"].as_u64() > Some(0), "{route:?}: {report}");
    }
}

#[test]
fn small_stack() {
    for route in ROUTES {
        for backend in ["heap", "system", "fixed"] {
            Program::build(HOSTS, route).run(&["small_stack"]).env("SQALLOC_BACKEND", backend).ok();
        }
        let (folder, run) = (Scratch::default(), Program::build(HOSTS, route).run(&["small_stack"]));
        run.env("SQALLOC_STATS_FILE", &folder.0).env("SQALLOC_TRACE_SQL", "1").ok();
    }
}

/// The cases use SIGALRM, so `timeout` ends a hang. It has no SQLite, and must not report.
fn survives(run: Run) {
    let outcome = run.env("SQALLOC_LAUNCHED", "1").ok();
    assert!(outcome.report.is_null() || outcome.report["active"] == true);
}

#[test]
fn fork_in_a_handler() {
    everywhere(&["fork_in_a_handler"]).for_each(survives);
}

#[test]
fn exit_in_a_handler() {
    (0..10).flat_map(|_| everywhere(&["exit_in_a_handler"])).for_each(survives);
}

#[test]
fn only_the_system_calls_that_the_manual_lists() {
    let page = std::fs::read_to_string(kit::root().join("docs/hosts.md")).unwrap();
    let table = page.split("## System calls").nth(1).unwrap().split("\n## ").next().unwrap();
    let rows = table.lines().filter(|row| !row.contains("Only with a [stats file]"));
    let cells = rows.filter_map(|line| line.strip_prefix("| `")?.split('|').next());
    let listed = cells.flat_map(|cell| cell.split(['`', ',', ' '])).filter(|name| !name.is_empty());
    // And the end of the process.
    let names: Vec<String> = listed.chain(["exit_group"]).map(|name| format!("SYS_{name}")).collect();
    let script = format!("echo '{}' | cc -E -P -include sys/syscall.h - | tail -n 1", names.join(" "));
    let numbers = Run::new(&["sh", "-c", &script]).ok().stdout;
    let words: Vec<&str> = ["only_listed_system_calls"].into_iter().chain(numbers.split_whitespace()).collect();
    assert!(words.len() > 10 && words[1..].iter().all(|number| number.parse::<u32>().is_ok()), "{words:?}");
    for route in &ROUTES[1..] {
        Program::build(HOSTS, *route).run(&words).env("SQALLOC_HARD_LIMIT", "1G").ok();
    }
    let without_mmap = Program::build(HOSTS, Route::Replaced).run(&[&words[..1], &words[2..]].concat()).finish();
    assert!(!without_mmap.status.success(), "the filter kills nothing");
}

#[test]
fn sanitizers_start_and_see_each_block() {
    for sanitizer in ["-fsanitize=address", "-fsanitize=leak"] {
        if has_tool(&["sh", "-c", &format!("echo 'int main(){{}}' | cc {sanitizer} -xc - -o /dev/null")]) {
            let outcome =
                Program::build_with(HOSTS, Route::PreloadedSymbolic, &[sanitizer]).run(&["open_at_exit"]).ok();
            assert_eq!(outcome.report["backend"], "system");
        }
    }
}

#[test]
fn only_the_launched_process_reports_that_it_has_no_sqlite() {
    let script =
        "export SQALLOC_LAUNCHED=$$ SQALLOC_STATS=1 LD_PRELOAD=\"$0\"; exec bash -c 'env true; (exit); echo $$'";
    let outcome = Run::new(&["sh", "-c", script, shared_library().to_str().unwrap()]).succeeds();
    assert_eq!(outcome.stderr.lines().count(), 1, "{outcome:#?}");
    assert!(outcome.stderr.ends_with(&format!("[bash, pid {}]", outcome.stdout.trim())), "{outcome:#?}");
}
