//! Programs that were written against, or linked to, a release must run on today's library.

use kit::{Cc, Run, Scratch, Sqlite, amalgamation, cargo, root, shared_library, static_library, succeed};
use std::fs;
use std::path::Path;
use std::process::Command;

const RELEASES: [&str; 3] = ["d13f9af", "efeafc1", "6d40046"];

fn check_out(release: &str) -> Scratch {
    let folder = Scratch::default();
    let script = format!("git archive {release} | tar -x -C '{}'", folder.0.display());
    succeed(Command::new("sh").args(["-ec", &script]).current_dir(root()));
    folder
}

fn check_c_programs(old: &Path, library: &Path, before_running: impl Fn()) {
    let source = |file: &str| {
        Cc::default()
            .arg("-pthread")
            .arg("-I")
            .arg(old.join("include"))
            .arg("-I")
            .arg(amalgamation())
            .input(old.join(file))
    };
    let replacement = source("include/sqalloc_sqlite3.c").arg("-c").build("sqalloc_sqlite3.o");
    let (shared, object) = (Sqlite::Plain.shared("libsqlite3.so.0", false), Sqlite::Plain.object());
    let ours = || if library == static_library() { Cc::default().input(library) } else { Cc::default().link(library) };
    let programs: [(Cc, &[&str]); 8] = [
        (source("examples/alone.c").join(ours()), &[]),
        (source("examples/query.c").input(&replacement).join(ours()), &[]),
        (source("examples/query.c").join(ours()).link(&shared), &[]),
        (source("examples/install.c").join(ours()).link(&shared), &[]),
        (source("examples/install.c").input(&object).join(ours()), &[]),
        (source("examples/fault_loop.c").link(&shared).join(ours()), &[]),
        (source("tests/c/sql.c").input(&replacement).join(ours()), &["hard_limit_by_pragma"]),
        (source("tests/c/backends.c").input(&replacement).join(ours()), &["snapshot_can_grow"]),
    ];
    let built = programs.map(|(cc, words)| (cc.args(["-Wl,--no-as-needed", "-lm", "-ldl"]).build("released"), words));
    before_running();
    for (program, words) in &built {
        let outcome = Run::new(&[&[program.to_str().unwrap()], *words].concat()).with_report().ok();
        assert!(outcome.report["peak"].as_u64() > Some(0) && outcome.report["copies"].is_array(), "{outcome:#?}");
    }
    let capped = Run::new(&[built[6].0.to_str().unwrap(), "cap_holds_over_own_allocator"]).with_report();
    capped.env("SQALLOC_HARD_LIMIT", "4M").ok_but_inactive("its own allocator");
}

#[test]
#[ignore = "slow"]
fn released_programs_run_on_todays_library() {
    for release in RELEASES {
        let old = check_out(release);
        check_c_programs(&old.0, &static_library(), || ());

        // Linked to the release's own library, which is then swapped for today's.
        let target = kit::out_dir().join("released");
        // Cargo would take another checkout's files for these, since they are no newer.
        let mut clean = cargo();
        clean.current_dir(&old.0).args(["clean", "--release", "--package=sqalloc", "--package=sqalloc-shared"]);
        succeed(clean.arg("--target-dir").arg(&target));
        let mut build = cargo();
        // Only the linker reads this library.
        build.env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "0").current_dir(&old.0);
        succeed(build.args(["build", "--release", "--package=sqalloc-shared", "--target-dir"]).arg(&target));
        let library = old.0.join("libsqalloc.so");
        fs::copy(target.join("release/libsqalloc.so"), &library).unwrap();
        check_c_programs(&old.0, &library, || _ = fs::copy(shared_library(), &library).unwrap());

        let app = old.0.join("app");
        fs::create_dir_all(app.join("src")).unwrap();
        fs::copy(old.0.join("examples/rusqlite.rs"), app.join("src/main.rs")).unwrap();
        fs::copy(root().join("Cargo.lock"), app.join("Cargo.lock")).unwrap();
        let manifest = format!(
            "[package]\nname = 'app'\nedition = '2024'\n[workspace]\n[dependencies]\nsqalloc.path = '{}'\n\
             rusqlite = {{ version = '0.44', default-features = false, features = ['bundled'] }}",
            root().display()
        );
        fs::write(app.join("Cargo.toml"), manifest).unwrap();
        succeed(cargo().current_dir(&app).args(["clean", "--package=app", "--target-dir"]).arg(&target));
        succeed(cargo().current_dir(&app).args(["build", "--target-dir"]).arg(&target));
        Run::new(&[target.join("debug/app")]).with_report().ok();
    }
}
