//! Preloading into programs whose SQLite is linked in and not exported.

use kit::{Cc, Outcome, Run, Scratch, Sqlite, amalgamation, has_tool, launch, root, shared_library, succeed};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const CASES: &str = "tests/c/sql.c";

fn program() -> PathBuf {
    kit::with_hidden_sqlite(CASES, Sqlite::Plain, &[])
}

/// A library with its own SQLite, whose functions are all local.
fn library(source: &str) -> Cc {
    let script = format!("-Wl,--version-script={}", root().join("tests/c/exports.map").display());
    Cc::source(source).args(["-DPRELOADED", "-shared", "-fPIC", &script]).input(Sqlite::Plain.object()).arg("-lm")
}

fn case(program: &Path, name: &str) -> Run {
    Run::new(&[program.as_os_str(), name.as_ref()]).preloaded()
}

fn assert_served(outcome: &Outcome) {
    let report = &outcome.report;
    assert!(report["accounting"] == "ledger" && report["page_cache"] == "sqalloc", "{outcome:#?}");
    assert!(report["copies"].as_array().unwrap().iter().all(|copy| copy["served"] == true), "{outcome:#?}");
}

fn assert_limited(run: Run) {
    let outcome = run.ok();
    assert_served(&outcome);
    assert!(outcome.report["refusals"].as_u64() > Some(0), "{outcome:#?}");
}

/// It runs as on stock, and is named once.
fn assert_left_alone(run: Run, reason: &str) {
    let outcome = run.env("SQALLOC_HARD_LIMIT", "1G").finish();
    assert!(outcome.status.success() && outcome.report["copies"][0]["served"] == false, "{outcome:#?}");
    assert!(outcome.stderr.starts_with("sqalloc: SQALLOC_HARD_LIMIT does not reach the SQLite in"), "{outcome:#?}");
    assert!(outcome.stderr.lines().count() == 1 && outcome.stderr.contains(reason), "{outcome:#?}");
}

#[test]
fn limits_figures_and_pragmas_work() {
    // The second has no `_init`, as after `zig cc`, and has the program's `main`.
    let unannounced = library(CASES).args(["-nostartfiles", "-Wl,-soname,libcases.so"]).build("libcases.so");
    for program in [program(), Cc::default().link(unannounced).build("sql")] {
        assert_limited(case(&program, "cap_cannot_be_lifted").env("SQALLOC_HARD_LIMIT", "4M"));
        assert_limited(case(&program, "hard_limit_by_pragma"));
        for name in ["figures_follow_resets", "soft_limit_by_pragma", "restarts", "threaded"] {
            assert_served(&case(&program, name).ok());
        }
        assert_eq!(case(&program, "wrapped_allocator").ok().report["accounting"], "sqlite");
        case(&program, "own_allocator").ok_but_inactive("its own allocator");
    }
}

#[test]
fn plugins_are_served_each_time_that_they_are_loaded() {
    let loader = kit::loader(&[]);
    let [first, second] = ["first.so", "second.so"].map(|name| library("tests/c/plugin.c").build(name));
    for name in ["together", "in_turn"] {
        let outcome = Run::new(&[&loader, Path::new(name), &first, &second]).preloaded().ok();
        assert_served(&outcome);
        assert_eq!(outcome.report["copies"].as_array().unwrap().len(), 2, "{outcome:#?}");
    }
    // Each copy that escapes is named.
    let stripped = ["first.so", "second.so"].map(|name| library("tests/c/plugin.c").arg("-s").build(name));
    let run =
        Run::new(&[&loader, Path::new("in_turn"), &stripped[0], &stripped[1]]).env("LD_PRELOAD", shared_library());
    let warnings = run.env("SQALLOC_HARD_LIMIT", "1G").succeeds().stderr;
    assert!(warnings.lines().count() == 2 && warnings.contains("second.so"), "{warnings}");
}

#[test]
fn a_copy_that_cannot_be_proved_is_left_alone_and_named() {
    assert_left_alone(case(&program(), "threaded").env("SQALLOC_SEARCH", "0"), "SQALLOC_SEARCH=0");
    let folder = Scratch::default();
    let edits: [(&[&str], &str); 6] = [
        (&["--strip-all"], "stripped"),
        (&["--redefine-sym=sqlite3_status64=sqlite3_status64.isra.0"], "not proved"),
        (&["--localize-symbol=sqlite3_status64", "--strip-symbol=sqlite3Apis"], "not proved"),
        (&["--redefine-sym=sqlite3_threadsafe=sqlite3_config", "--redefine-sym=sqlite3_config=other"], "not proved"),
        (
            &["--redefine-sym=sqlite3_sourceid=sqlite3_libversion", "--redefine-sym=sqlite3_libversion=other"],
            "not proved",
        ),
        (&["--strip-symbol=sqlite3Config"], "not proved"),
    ];
    for (edit, reason) in edits {
        let edited = folder.0.join("edited");
        succeed(Command::new("objcopy").args(edit).arg(program()).arg(&edited));
        assert_left_alone(case(&edited, "threaded"), reason);
    }
}

#[test]
fn each_kind_of_limit_names_a_copy_that_escapes_it() {
    let stripped = Cc::source(CASES).arg("-DPRELOADED").input(Sqlite::Plain.object()).args(["-s", "-lm"]).build("sql");
    for name in ["SQALLOC_SOFT_LIMIT", "SQALLOC_CONNECTION_LIMIT", "SQALLOC_CACHE_SIZE"] {
        let warning = launch(&[stripped.to_str().unwrap(), "threaded"]).env(name, "64M").succeeds().stderr;
        assert!(warning.starts_with(&format!("sqalloc: {name} does not reach the SQLite in sql")), "{warning}");
        assert_eq!(warning.lines().count(), 1, "{warning}");
    }
}

#[test]
fn a_file_that_is_no_longer_the_mapped_one_is_not_believed() {
    let folder = Scratch::default();
    let (old, new) = (folder.0.join("libcases.so"), folder.0.join("new"));
    let upgrading = library(CASES).input(root().join("tests/c/replaced_file.c"));
    let built = upgrading.args(["-nostartfiles", "-Wl,-soname,libcases.so,--build-id=none"]).build("libcases.so");
    let program = Cc::default().input(&built).build("sql");
    let run = |replacement: &[u8]| {
        fs::copy(&built, &old).unwrap();
        fs::write(&new, replacement).unwrap();
        case(&program, "threaded").env("LD_LIBRARY_PATH", &folder.0).env("OLD_FILE", &old).env("NEW_FILE", &new)
    };
    let mut bytes = fs::read(&built).unwrap();
    assert_served(&run(&bytes).ok());
    // In this library a function's address is its offset in the file.
    let symbols = succeed(Command::new("nm").arg(&built));
    let address = symbols.lines().find_map(|line| line.strip_suffix(" t sqlite3_config")).unwrap();
    bytes[usize::from_str_radix(address, 16).unwrap() + 40] ^= 1;
    for replacement in [&bytes[..], &bytes[..bytes.len() / 2], b"", &fs::read(self::program()).unwrap()] {
        assert_left_alone(run(replacement), "linked statically");
    }
}

/// With link-time optimization a copy may be out of reach, but then it must run untouched.
fn optimized_by(compiler: &str, options: &[&str]) {
    if !has_tool(&[compiler, "--version"]) {
        return;
    }
    let cc = Cc::source(CASES).by(compiler).input(amalgamation().join("sqlite3.c")).args(options);
    let hiding = ["-fvisibility=hidden", "-ffunction-sections", "-Wl,--gc-sections"];
    let program = cc.args(hiding).args(["-DPRELOADED", "-w", "-g0", "-lm", "-ldl"]).build("optimized");
    if options.contains(&"-flto") && case(&program, "threaded").finish().report["active"] == false {
        assert_left_alone(case(&program, "threaded"), "not proved");
    } else {
        assert_limited(case(&program, "cap_cannot_be_lifted").env("SQALLOC_HARD_LIMIT", "4M"));
        assert_served(&case(&program, "figures_follow_resets").ok());
    }
}

/// The wheel of apsw stands for gcc without link-time optimization.
#[test]
#[ignore = "slow"]
fn optimized_by_gcc() {
    optimized_by("gcc", &["-O2", "-flto"]);
}

#[test]
#[ignore = "slow"]
fn optimized_by_clang() {
    optimized_by("clang", &["-O1"]);
    optimized_by("clang", &["-O2", "-flto", "-fuse-ld=lld"]);
}

/// `NODE` names a Node that has node:sqlite, and `NODE_PATH` a folder with better-sqlite3.
fn node_with(module: &str) -> Option<String> {
    let node = env::var("NODE").unwrap_or("node".into());
    has_tool(&[&node, "-e", &format!("require('{module}')")]).then_some(node)
}

#[test]
fn node() {
    let script = root().join("tests/consumers/node.js");
    for module in ["node:sqlite", "better-sqlite3"] {
        let Some(node) = node_with(module) else { continue };
        let outcome =
            launch(&["--hard-limit=8M", "--cache-size=2M", &node, script.to_str().unwrap(), module]).with_report().ok();
        let copies = outcome.report["copies"].as_array().unwrap();
        let used = copies.iter().find(|copy| copy["served"] == true).unwrap();
        assert_eq!(used["module"].as_str().unwrap().contains("better-sqlite3"), module == "better-sqlite3");
        assert!(outcome.report["cache_size"] == 2 << 20, "{outcome:#?}");
        assert!(used["page_cache"] == "sqalloc" && outcome.report["refusals"] == 2, "{outcome:#?}");
        assert!(copies.iter().all(|copy| copy["escapes_limits"] == false), "{outcome:#?}");
    }
}

#[test]
fn looking_into_node_makes_little_of_it_resident() {
    let Some(node) = node_with("node:sqlite") else { return };
    let peak = |run: Run| run.ok().stdout.trim().parse::<i64>().unwrap();
    let words = [&node, "-p", "process.resourceUsage().maxRSS"];
    let least = |run: &dyn Fn() -> Run| (0..5).map(|_| peak(run())).min().unwrap();
    let stock = least(&|| Run::new(&words));
    for searches in ["--search=1", "--search=0"] {
        let limit = if searches == "--search=1" { "--hard-limit=1G" } else { "--stats=0" };
        let ours = least(&|| launch(&[&[searches, limit], &words[..]].concat()));
        assert!(ours < stock + 3072, "{ours} KiB against {stock}");
    }
}

#[test]
fn go() {
    if !has_tool(&["go", "version"]) {
        return;
    }
    let folder = Scratch::default();
    let [archive, program, figures] = ["libsqlite3.a", "program", "figures"].map(|name| folder.0.join(name));
    succeed(Command::new("ar").arg("rcs").arg(&archive).arg(Sqlite::Plain.object()));
    // Old releases of Go export every function of C, and newer ones do not.
    for hiding in ["", "-Wl,--exclude-libs,ALL"] {
        let mut build = Command::new("go");
        build.args(["build", "-o"]).arg(&program).arg(root().join("tests/consumers/main.go"));
        build.env("CGO_CFLAGS", format!("-I{}", amalgamation().display())).env("GOCACHE", kit::out_dir().join("go"));
        succeed(build.env("CGO_LDFLAGS", format!("{} -lm {hiding}", archive.display())));
        assert_eq!(Run::new(&[&program]).ok().stdout, "0\n0\n");
        let run = launch(&["--hard-limit=8M", "--stats", program.to_str().unwrap()]);
        let outcome = run.env("SQALLOC_STATS_FILE", &figures).succeeds();
        assert_eq!(outcome.stdout, "0\n7\n");
        assert!(outcome.stderr.lines().count() == 1 && outcome.stderr.contains("SQALLOC_STATS_FILE"), "{outcome:#?}");
        let shown = launch(&["--show=json", figures.to_str().unwrap()]).ok().json();
        assert!(shown["peak"].as_u64() > Some(1_000_000) && shown["refusals"] == 1, "{shown}");
    }
}

/// This very program has rusqlite's bundled SQLite, and knows nothing of sqalloc.
#[test]
fn rusqlite() {
    if env::var_os("SQALLOC_HARD_LIMIT").is_none() {
        let again = Run::new(&[env::current_exe().unwrap(), "--exact".into(), "rusqlite".into()]);
        return assert_limited(again.preloaded().env("SQALLOC_HARD_LIMIT", "8M"));
    }
    let db = rusqlite::Connection::open_in_memory().unwrap();
    db.execute_batch("CREATE TABLE t AS SELECT randomblob(1000000)").unwrap();
    // SAFETY: it takes no argument.
    assert!(unsafe { rusqlite::ffi::sqlite3_memory_used() } > 1_000_000);
    let refused = db.query_row("SELECT randomblob(9000000)", [], |_| Ok(())).unwrap_err();
    assert_eq!(refused.sqlite_error_code(), Some(rusqlite::ErrorCode::OutOfMemory));
}
