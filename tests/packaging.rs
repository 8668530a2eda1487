//! Installs, packages and follows the manual as a new user would, in a copy of the checkout.
//! These take minutes and need the tools that `.ci/run` installs, so they are ignored by default.

use kit::{Scratch, amalgamation, root, succeed};
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

/// A home folder with a git repository of the working tree's files in it.
struct NewUser(Scratch);

impl NewUser {
    fn new() -> Self {
        let user = Self(Scratch::default());
        fs::create_dir(user.checkout()).unwrap();
        user.shell(&format!(
            "(cd '{}' && git ls-files -coz --exclude-standard | tar -c --null --ignore-failed-read -T -) | tar -x
             git init -q && git add -A && git -c user.name=test -c user.email=test@localhost commit -qm copy",
            root().display()
        ));
        user
    }

    fn checkout(&self) -> PathBuf {
        self.0.0.join("sqalloc")
    }

    /// Runs a script in the checkout, and returns what it printed.
    fn shell(&self, script: &str) -> String {
        let (home, real_home) = (&self.0.0, env::home_dir().unwrap());
        let mut shell = Command::new("sh");
        shell.args(["-exc", script]).current_dir(self.checkout());
        for (name, default) in [("CARGO_HOME", ".cargo"), ("RUSTUP_HOME", ".rustup")] {
            shell.env(name, env::var_os(name).map_or(real_home.join(default), PathBuf::from));
        }
        for name in ["LD_LIBRARY_PATH", "CARGO_TARGET_DIR", "XDG_CACHE_HOME"] {
            shell.env_remove(name);
        }
        shell.env("PATH", format!("{}/.local/bin:{}", home.display(), env::var("PATH").unwrap()));
        shell.env("HOME", home).env("CARGO_INSTALL_ROOT", home.join("cargo")).env("AMALGAMATION", amalgamation());
        succeed(shell.env("REPOSITORY", format!("file://{}", self.checkout().display())))
    }
}

/// Defines `active`, which runs a command and fails unless sqalloc served it.
const ACTIVE: &str = r#"active() { SQALLOC_STATS=1 "$@" 2>"$HOME/report"; grep '^sqalloc: active' "$HOME/report"; }"#;

const PAGES: [&str; 8] = [
    "README.md",
    "docs/page-cache.md",
    "docs/platforms.md",
    "docs/routes.md",
    "docs/settings.md",
    "docs/performance.md",
    "docs/architecture.md",
    "docs/testing.md",
];

/// A page's code blocks: the language, the code, and whether `.ci/run` runs it instead of this file.
fn snippets(page: &str) -> Vec<(String, String, bool)> {
    let text = fs::read_to_string(root().join(page)).unwrap();
    let parts: Vec<&str> = text.split("```").collect();
    let snippet = |pair: &[&str]| {
        let (language, code) = pair[1].split_once('\n').unwrap();
        (language.to_owned(), code.to_owned(), pair[0].trim_end().ends_with("<!-- run by .ci/run -->"))
    };
    parts.chunks_exact(2).map(snippet).collect()
}

#[test]
fn the_manuals_other_snippets_come_from_the_examples_or_ci() {
    let read = |path: PathBuf| fs::read_to_string(path).unwrap();
    let examples: String =
        fs::read_dir(root().join("examples")).unwrap().map(|file| read(file.unwrap().path())).collect();
    let ci = read(root().join(".ci/run"));
    for (language, code, is_run_by_ci) in PAGES.into_iter().flat_map(snippets) {
        let source = match language.as_str() {
            "sh" if is_run_by_ci => &ci,
            "sh" | "text" => continue,
            _ => &examples,
        };
        for line in code.lines().map(|line| line.split(" #").next().unwrap().trim()) {
            assert!(source.contains(line), "nothing compiles or runs this: {line}");
        }
    }
}

#[test]
#[ignore = "slow"]
fn the_manuals_commands_work() {
    let user = NewUser::new();
    for page in PAGES {
        let scripts = snippets(page).into_iter().filter(|(language, _, elsewhere)| language == "sh" && !elsewhere);
        // The manual builds the library several times, and the staged install already tries an optimized one.
        let script: String = scripts.map(|(_, code, _)| code).collect();
        user.shell(&format!("export CARGO_PROFILE_RELEASE_OPT_LEVEL=0\n{script}"));
    }
    user.shell(&format!(
        r#"{ACTIVE}
        for program in ./query ./install ./alone build/installed build/replaced ../app/target/debug/app; do
            LD_LIBRARY_PATH="$HOME/.local/lib" active $program
        done
        test -z "$(grep -E 'lexopt|cbindgen' ../app/Cargo.lock)"
        make uninstall PREFIX="$HOME/.local"
        active "$HOME/cargo/bin/sqalloc" sqlite3 :memory: 'SELECT 1'
        XDG_CACHE_HOME="$HOME/with space" active "$HOME/cargo/bin/sqalloc" sqlite3 :memory: 'SELECT 1'"#
    ));
}

#[test]
#[ignore = "slow"]
fn a_staged_install_is_complete_and_can_be_undone() {
    let user = NewUser::new();
    let places = r#"DESTDIR="$HOME/stage" PREFIX=/opt/x LIBDIR=/opt/x/lib64"#;
    let files = user.shell(&format!("make install {places} >&2; cd ~/stage/opt/x; find . ! -type d | LC_ALL=C sort"));
    let expected = [
        "./bin/sqalloc",
        "./include/sqalloc.h",
        "./lib64/cmake/sqalloc/sqalloc-config-version.cmake",
        "./lib64/cmake/sqalloc/sqalloc-config.cmake",
        "./lib64/libsqalloc.a",
        "./lib64/libsqalloc.so",
        "./lib64/libsqalloc.so.0",
        concat!("./lib64/libsqalloc.so.", env!("CARGO_PKG_VERSION")),
        "./lib64/pkgconfig/sqalloc.pc",
        "./share/man/man1/sqalloc.1",
        "./share/man/man3/sqalloc.3",
        "./share/sqalloc/sqalloc_sqlite3.c",
    ];
    assert_eq!(files.lines().collect::<Vec<_>>(), expected);
    user.shell(&format!(
        r#"{ACTIVE}
        test -z "$(git status --porcelain)"
        prefix="$HOME/stage/opt/x"
        readelf -d "$prefix/lib64/libsqalloc.so" | grep 'soname: \[libsqalloc.so.0\]'
        nm -Dj --defined-only "$prefix/lib64/libsqalloc.so" | LC_ALL=C sort | diff - packaging/symbols.txt
        mandoc -Tlint -Wwarning "$prefix"/share/man/man?/*
        active "$prefix/bin/sqalloc" sqlite3 :memory: 'SELECT 1'
        flags=$(PKG_CONFIG_PATH="$prefix/lib64/pkgconfig" pkg-config --define-prefix --static --cflags --libs sqalloc)
        cc -static -Wall -Wextra -Werror examples/install.c $flags -lsqlite3 -lm -o ~/static
        active ~/static
        cc -static -Wall -Wextra -Werror examples/alone.c $flags -o ~/static
        active ~/static
        make uninstall {places}
        test -z "$(find ~/stage ! -type d)""#
    ));
}

#[test]
#[ignore = "slow"]
fn the_packaged_crate_serves_rusqlite_and_sqlx() {
    NewUser::new().shell(&format!(
        r#"{ACTIVE}
        cargo package --package sqalloc
        cd ~ && tar -xf sqalloc/target/package/sqalloc-*.crate && mv sqalloc-* unpacked
        find unpacked -type f | sort | xargs cksum >before
        export CARGO_TARGET_DIR="$HOME/target"
        try() {{
            cargo new "$1" && cp "$2" "$1/src/main.rs" && cd "$1" && shift 2
            cargo add sqalloc --path ../unpacked && cargo add "$@"
            active cargo run
            cd ..
        }}
        try bundled unpacked/examples/rusqlite.rs rusqlite --features bundled
        try system unpacked/examples/rusqlite.rs rusqlite
        ldd target/debug/system | grep libsqlite3
        try with_sqlx sqalloc/tests/consumers/sqlx.rs sqlx pollster --features sqlx/sqlite
        find unpacked -type f | sort | xargs cksum | diff - before"#
    ));
}
