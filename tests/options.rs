//! SQLite's options for memory, mutexes and initialization, each on every route, against stock.

use kit::{Cc, Program, Route, Run, Sqlite, has_tool};

const CHOICES: [&str; 16] = [
    "none",
    "singlethread",
    "multithread",
    "serialized",
    "malloc",
    "heap",
    "pagecache",
    "bulk",
    "mutex",
    "memstatus_on",
    "memstatus_off",
    "small_malloc",
    "lookaside",
    "mmap",
    "sorter",
    "memdb",
];
const ROUTES: [Route; 5] = [
    Route::Replaced,
    Route::PreloadedSymbolic,
    Route::PreloadedChecked,
    Route::InstalledShared,
    Route::InstalledStatic,
];

fn agrees_with_stock(sqlite: Sqlite, options: &[&str]) {
    let is_off_by_default = options.contains(&"-DSQLITE_DEFAULT_MEMSTATUS=0");
    for choice in CHOICES {
        let run = |route| {
            Program::build_on(sqlite, "tests/c/options.c", route, options).run(&["transcript", choice]).finish()
        };
        let stock = run(Route::Stock);
        assert!(stock.status.success() && stock.stdout.lines().count() > 3, "{stock:#?}");
        for route in ROUTES {
            let outcome = run(route);
            let has_own_allocator = choice == "malloc" || (choice == "heap" && stock.stdout.contains("[0]): 0"));
            assert!(
                outcome.status.success() && (outcome.report["active"] == true) != has_own_allocator,
                "{outcome:#?}"
            );
            // We count where the build merely defaults to not counting, and wherever an install call says to.
            let counts_anyway = (is_off_by_default && choice != "memstatus_off")
                || (choice == "memstatus_off" && route == Route::InstalledStatic);
            if counts_anyway && options.contains(&"-DSQLITE_MAX_MEMORY=8000000") {
                assert!(outcome.stdout.contains("fill(db): 7"), "the limit holds wherever we count: {outcome:#?}");
                continue;
            }
            // With no variables to look in, a choice that we did not intercept cannot be put back.
            if counts_anyway && options.contains(&"-DSQLITE_OMIT_WSD") {
                assert!(outcome.stdout.ends_with("sqlite3_memory_used(): 48\n"), "{outcome:#?}");
                continue;
            }
            let lines = |text: &str| {
                text.lines()
                    .filter(|line| !(counts_anyway && line.starts_with("counted")))
                    .collect::<Vec<_>>()
                    .join("\n")
            };
            assert_eq!(lines(&outcome.stdout), lines(&stock.stdout), "{choice} with {options:?} on {route:?}");
        }
    }
}

#[test]
fn each_choice_of_sqlite3_config() {
    agrees_with_stock(Sqlite::Plain, &[]);
}

/// Each needs two more builds of SQLite, so options that do not bear on each other share one.
macro_rules! builds {
    ($($name:ident: $($option:literal)+;)+) => {
        $(#[test]
        #[ignore = "slow"]
        fn $name() {
            const OPTIONS: &[&str] = &[$(concat!("-DSQLITE_", $option)),+];
            agrees_with_stock(Sqlite::With(OPTIONS), OPTIONS);
        })+
    };
}

builds! {
    explicit_initialization: "OMIT_AUTOINIT" "SYSTEM_MALLOC" "OMIT_DEPRECATED" "ENABLE_API_ARMOR" "OMIT_SHUTDOWN_DIRECTORIES";
    built_in_limits: "MAX_MEMORY=8000000" "MAX_ALLOCATION_SIZE=3000000" "MALLOC_SOFT_LIMIT=512" "THREADSAFE=2";
    no_statistics: "DEFAULT_MEMSTATUS=0" "DISABLE_PAGECACHE_OVERFLOW_STATS" "OMIT_LOOKASIDE" "USE_ALLOCA";
    no_threads: "THREADSAFE=0" "DEFAULT_PCACHE_INITSZ=0" "OMIT_LOAD_EXTENSION" "OMIT_TWOSIZE_LOOKASIDE";
    no_diagnostics: "OMIT_COMPILEOPTION_DIAGS" "ENABLE_MEMORY_MANAGEMENT" "4_BYTE_ALIGNED_MALLOC" "DEFAULT_LOOKASIDE=256,20";
    checked_mutexes: "DEBUG" "MEMDEBUG" "THREAD_MISUSE_WARNINGS" "DEFAULT_PCACHE_INITSZ=-100" "EXTRA_INIT=extra_init";
    no_writable_data: "OMIT_WSD" "MUTEX_NOOP" "ENABLE_MEMSYS3";
}

/// SQLCipher wraps the allocator after `xInit`, and wipes each block as it is freed.
#[test]
#[ignore = "slow"]
fn sqlcipher() {
    if !has_tool(&["sh", "-c", "echo '#include <openssl/evp.h>' | cc -E - >/dev/null"]) {
        return;
    }
    let options =
        ["HAS_CODEC", "TEMP_STORE=2", "EXTRA_INIT=sqlcipher_extra_init", "EXTRA_SHUTDOWN=sqlcipher_extra_shutdown"];
    let source = Cc::default().input(kit::crate_folder("sqlcipher-src").join("sqlcipher/sqlcipher.c"));
    let object = source
        .args(options.map(|option| format!("-DSQLITE_{option}")))
        .args(["-c", "-fPIC", "-include", "stdint.h", "-D_GNU_SOURCE"])
        .build("sqlcipher.o");
    for binding in ["-Wl,-Bno-symbolic", "-Wl,-Bsymbolic-functions"] {
        let library =
            Cc::default().input(&object).args(["-shared", binding, "-lcrypto", "-lm"]).build("libsqlcipher.so");
        let program = Cc::source("tests/c/sqlcipher.c").arg("-DPRELOADED").link(library).build("sqlcipher");
        let run = || Run::new(&[program.to_str().unwrap(), "counts_limits_and_wipes"]);
        run().ok();
        assert_eq!(run().preloaded().ok().report["accounting"], "sqlite");
    }
}
