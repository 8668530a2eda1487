//! Unmodified programs from the system, preloaded. A missing one is skipped, unless `NO_SKIPS` is set.

use kit::{Run, Sqlite, has_tool};
use std::path::PathBuf;

const PYTHON: &str = "/usr/bin/python3";
const BIG: &str = "SELECT length(randomblob(9000000))";

/// Runs with the system's SQLite, and with one linked with `-Bsymbolic-functions` as Ubuntu's is.
fn on_both_libraries(words: &[&str], expected: &str) {
    for folder in [PathBuf::new(), Sqlite::Plain.shared("libsqlite3.so.0", true).parent().unwrap().into()] {
        let outcome = Run::new(words).env("LD_LIBRARY_PATH", folder).preloaded().env("SQALLOC_HARD_LIMIT", "8M").ok();
        assert_eq!(outcome.stdout.trim(), expected);
        assert!(outcome.report["accounting"] == "ledger" && outcome.report["refusals"] == 1, "{outcome:#?}");
    }
}

#[test]
fn the_shell_shows_real_figures() {
    if !has_tool(&["sqlite3", "--version"]) {
        return;
    }
    let figures = |run: Run| {
        let stdout = run.ok().stdout;
        let line = |name: &str| stdout.lines().find(|line| line.starts_with(name)).unwrap().to_owned();
        let first = |name| line(name).split(' ').find_map(|word| word.parse::<f64>().ok()).unwrap();
        ["Memory Used", "Number of Outstanding", "Largest Allocation", "Number of Pcache Overflow"].map(first)
    };
    let words = ["sqlite3", ":memory:", ".stats on", "CREATE TABLE t AS SELECT randomblob(1000000)"];
    // Our cache does not take 20 pages in advance for each database, as SQLite's does.
    for (cache, tolerance) in [("sqlite", 0.03), ("sqalloc", 0.1)] {
        let ours = figures(Run::new(&words).preloaded().env("SQALLOC_PAGE_CACHE", cache));
        for (ours, stock) in ours.into_iter().zip(figures(Run::new(&words))) {
            assert!((ours / stock - 1.0).abs() < tolerance, "{ours} against {stock}");
        }
    }
}

#[test]
fn the_shell_runs_clean_on_the_debug_backend() {
    if has_tool(&["sqlite3", "--version"]) {
        let sql =
            "CREATE VIRTUAL TABLE t USING fts5(x); INSERT INTO t VALUES ('a b'); SELECT json_array(x) FROM t('a')";
        let outcome = Run::new(&["sqlite3", "file.db", sql]).preloaded().env("SQALLOC_BACKEND", "debug").ok();
        assert_eq!((outcome.stdout.trim(), &outcome.report["backend"]), ("[\"a b\"]", &"debug".into()));
    }
}

/// Debian packages these tests only with Python's source. `CPYTHON_TESTS` names a folder that has them.
#[test]
fn cpythons_own_tests_pass() {
    let folder = std::env::var_os("CPYTHON_TESTS").unwrap_or_default();
    let run = |words: &[&str]| Run::new(words).env("PYTHONPATH", &folder);
    let imports = |python: &str| run(&["sh", "-c", &format!("{python} -c 'import test.test_sqlite3'")]).finish();
    let python = [PYTHON, "python3"].into_iter().find(|python| imports(python).status.success());
    if kit::available("a Python with test.test_sqlite3", python.is_some()) {
        let outcome = run(&[python.unwrap(), "-m", "unittest", "test.test_sqlite3"]).preloaded().succeeds();
        let ran =
            outcome.stderr.lines().find_map(|line| line.strip_prefix("Ran ")?.split(' ').next()?.parse::<u32>().ok());
        assert!(ran > Some(300) && outcome.report["accounting"] == "ledger", "{outcome:#?}");
    }
}

/// PHP loads its modules with RTLD_DEEPBIND, and unloads them before it exits.
#[test]
fn php() {
    if has_tool(&["php", "-r", "exit(!class_exists('SQLite3'));"]) {
        let scripts = [
            format!("$db = new SQLite3(':memory:'); @$db->exec('{BIG}'); echo $db->lastErrorMsg();"),
            format!(
                "try {{ (new PDO('sqlite::memory:'))->exec('{BIG}'); }} catch (PDOException $e) {{ echo $e->errorInfo[2]; }}"
            ),
        ];
        scripts.iter().for_each(|script| on_both_libraries(&["php", "-r", script], "out of memory"));
    }
}

/// `WHEELS_PYTHON` names a Python that has the wheels apsw and sqlcipher3-binary, each with a SQLite of its own.
#[test]
fn python_with_several_copies() {
    let python = std::env::var("WHEELS_PYTHON").unwrap_or("python3".into());
    if !has_tool(&[&python, "-c", "import apsw, sqlcipher3"]) {
        return;
    }
    let script = kit::root().join("tests/consumers/copies.py");
    let run = |case| Run::new(&[&python, script.to_str().unwrap(), case]);
    let served = |outcome: &kit::Outcome| {
        outcome.report["copies"].as_array().unwrap().iter().map(|copy| copy["served"] == true).collect::<Vec<_>>()
    };
    for case in ["extension", "own_limits"] {
        run(case).ok();
        assert_eq!(served(&run(case).preloaded().ok()), [true; 2]);
    }
    assert_eq!(served(&run("one_cap").preloaded().env("SQALLOC_HARD_LIMIT", "16M").ok()), [true; 2]);
    let hidden = run("hidden").preloaded().env("SQALLOC_HARD_LIMIT", "8M").ok();
    assert!(served(&hidden) == [true; 2] && hidden.report["refusals"].as_u64() > Some(0), "{hidden:#?}");
    assert_eq!(hidden.report["copies"][1]["page_cache"], "sqalloc");
}

#[test]
fn python() {
    let script = format!(
        "import sqlite3\ndb = sqlite3.connect(':memory:')\ntry: db.execute('{BIG}')\n\
         except MemoryError: print(db.execute('PRAGMA hard_heap_limit').fetchone()[0])"
    );
    if has_tool(&[PYTHON, "-c", "import sqlite3"]) {
        on_both_libraries(&[PYTHON, "-c", &script], "8388608");
    }
}

#[test]
fn perl() {
    let script = format!(
        "my $db = DBI->connect('dbi:SQLite::memory:', '', '', {{PrintError => 0}}); $db->selectrow_array('{BIG}');\
         print $db->errstr, ' ', $db->selectrow_array('PRAGMA hard_heap_limit')"
    );
    if has_tool(&["perl", "-MDBD::SQLite", "-e1"]) {
        on_both_libraries(&["perl", "-MDBI", "-e", &script], "out of memory 8388608");
    }
}

#[test]
fn tcl() {
    let script =
        format!("package require sqlite3; sqlite3 db :memory:; catch {{db eval {{{BIG}}}}} error; puts $error");
    let folder = kit::Scratch::default();
    let file = folder.0.join("script.tcl");
    std::fs::write(&file, script).unwrap();
    if has_tool(&["tclsh", file.to_str().unwrap()]) {
        on_both_libraries(&["tclsh", file.to_str().unwrap()], "out of memory");
    }
}
