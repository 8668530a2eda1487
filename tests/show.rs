//! `sqalloc --show`, on a stored file and on files that are wrong.

use kit::{Json, Outcome, Program, Route, Run, Scratch, cargo, launch, launcher, root, succeed};
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

/// Written by the first release of the format. Every later release must read it so.
const SAMPLE: &str = "tests/data/format-1.stats";
const SAMPLE_JSON: &str = r#"{
    "backend": "heap", "blocks": 1636, "fault_requests": 21, "faults_fired": 1, "hard_limit": 8388608,
    "held": 5746688, "in_use": 5274896, "largest_request": 9000000, "page_bytes": 5181184, "page_caches": 3,
    "pages_taken": 1078, "peak": 6315840, "pid": 10373, "program": "python3", "refusals": 5,
    "running": false, "soft_limit": 6291456
}"#;
const SAMPLE_TABLE: &str = concat!(
    "  PID  STATE  IN USE  PEAK  PAGES  HELD  SOFT  HARD  REFUSED  PROGRAM\n",
    "10373  ended    5.0M  6.0M   4.9M  5.5M  6.0M  8.0M        5  python3\n",
);

fn show(form: &str, paths: &[&Path]) -> Outcome {
    launch(&[form].into_iter().chain(paths.iter().map(|path| path.to_str().unwrap())).collect::<Vec<_>>()).finish()
}

#[test]
fn the_sample_of_format_1_reads_in_all_three_forms() {
    let sample = root().join(SAMPLE);
    let mut row = show("--show=json", &[&sample]).json();
    assert_eq!(row.as_object_mut().unwrap().remove("file").unwrap(), sample.to_str().unwrap());
    assert_eq!(row, SAMPLE_JSON.parse::<Json>().unwrap());
    assert_eq!(show("--show", &[&sample]).stdout, SAMPLE_TABLE);

    let metrics = show("--show=prometheus", &[&sample, &sample]).stdout;
    let labels = format!(r#"{{program={},pid="{}",file="{}"}}"#, row["program"], row["pid"], sample.display());
    for (metric, field) in [("peak_bytes", "peak"), ("refusals_total", "refusals")] {
        assert_eq!(metrics.matches(&format!("\nsqalloc_{metric}{labels} {}\n", row[field])).count(), 1, "{metrics}");
    }
}

#[test]
fn a_bad_file_is_named_with_its_cause_and_the_others_are_still_shown() {
    let (folder, sample) = (Scratch::default(), root().join(SAMPLE));
    let good = fs::read(&sample).unwrap();
    let changed = |at: usize| [&good[..at], &[good[at] + 1], &good[at + 1..]].concat();
    let contents = [
        ("text", b"in_use=1\n".to_vec(), "not a sqalloc stats file"),
        ("empty", Vec::new(), "empty"),
        ("stub", good[..5].to_vec(), "cut short"),
        ("cut", good[..200].to_vec(), "cut short"),
        ("newer", changed(8), "newer release of sqalloc (format 2"),
        ("damaged", changed(200), "damaged"),
    ];
    contents.iter().for_each(|(name, content, _)| fs::write(folder.0.join(name), content).unwrap());
    Run::new(&[Path::new("mkfifo"), &folder.0.join("pipe")]).ok();
    let others = [("pipe", "not a sqalloc stats file"), ("absent", "No such file")];
    for (name, cause) in contents.iter().map(|&(name, _, cause)| (name, cause)).chain(others) {
        let outcome = show("--show", &[&folder.0.join(name), &sample]);
        assert!(outcome.status.code() == Some(1) && outcome.stdout == SAMPLE_TABLE, "{outcome:#?}");
        let said = outcome.stderr.split_once(&format!("/{name}: "));
        assert!(said.is_some_and(|(_, said)| said.contains(cause)), "{outcome:#?}");
    }

    fs::write(folder.0.join("good"), good).unwrap();
    let outcome = show("--show", &[&folder.0]);
    assert_eq!(outcome.stdout, SAMPLE_TABLE);
    assert_eq!(outcome.stderr.lines().count(), 4, "in a folder, only flawed stats files are named: {outcome:#?}");
}

#[test]
fn a_programs_name_stays_text() {
    let folder = Scratch::default();
    let name = "a\"b\\c\n\x1b[2J\u{202e}é} 1";
    let (program, file) = (folder.0.join(name), folder.0.join("stats"));
    std::os::unix::fs::symlink(Program::build("examples/query.c", Route::PreloadedSymbolic).path, &program).unwrap();
    Run::new(&[&program]).preloaded().env("SQALLOC_STATS_FILE", &file).ok();

    assert_eq!(show("--show=json", &[&file]).json()["program"], name);
    let table = show("--show", &[&file]).stdout;
    assert!(table.lines().count() == 2 && table.trim_end().ends_with(r#"a"b\\c\n\u{1b}[2J\u{202e}é} 1"#), "{table}");
    let metrics = show("--show=prometheus", &[&file]).stdout;
    assert!(metrics.contains("{program=\"a\\\"b\\\\c\\n\u{fffd}[2J\u{202e}é} 1\",pid="), "{metrics}");
}

#[test]
fn a_databases_path_and_its_sql_stay_text() {
    let folder = Scratch::default();
    let database = folder.0.join(OsStr::from_bytes(b"a\"b\\c\n\x1b[2J\xc2\x9b\xff} 1.db"));
    let (file, sql) = (folder.0.join("stats"), "SELECT '\x1b[2J\n', randomblob(9000000)");
    let options = [launcher(), "--connection-limit=4M", "--trace-sql", "--stats-file", file.to_str().unwrap()];
    let program = Program::build("tests/c/daemon.c", Route::PreloadedSymbolic).path;
    let mut words = options.map(OsStr::new).to_vec();
    words.extend([program.as_os_str(), database.as_os_str(), OsStr::new(sql)]);
    Run::new(&words).ok();

    let outputs = ["--show=json", "--show", "--show=prometheus"].map(|form| show(form, &[&file]));
    for output in &outputs {
        assert!(output.status.success() && !output.stdout.replace('\n', "").contains(char::is_control), "{output:#?}");
    }
    let (row, path) = (outputs[0].json(), database.to_string_lossy());
    assert!(row["connections"].as_array().unwrap().iter().any(|owner| owner["database"] == *path), "{row}");
    assert!(row["last_refusal"]["database"] == *path && row["last_refusal"]["sql"] == sql, "{row}");
    let escaped = concat!(r#"a"b\\c\n\u{1b}[2J\u{9b}"#, "\u{fffd}} 1.db");
    assert_eq!(outputs[1].stdout.matches(escaped).count(), 2, "{:#?}", outputs[1]);
}

#[test]
#[ignore = "slow"]
fn the_released_commands_read_todays_files() {
    ["efeafc1", "6d40046"].into_iter().for_each(check_with_command_of);
}

fn check_with_command_of(release: &str) {
    let (old, target) = (Scratch::default(), kit::out_dir().join("released"));
    let script = format!("git archive {release} | tar -xm -C '{}'", old.0.display());
    succeed(Command::new("sh").args(["-ec", &script]).current_dir(root()));
    let build = ["build", "--package=sqalloc-cli", "--no-default-features", "--target-dir"];
    succeed(cargo().current_dir(&old.0).args(build).arg(&target));

    let file = old.0.join("stats");
    let program = Program::build("tests/c/daemon.c", Route::PreloadedSymbolic);
    let run = program.run(&["a.db", "SELECT randomblob(9000000)"]).env("SQALLOC_HARD_LIMIT", "4M");
    run.env("SQALLOC_STATS_FILE", &file).env("SQALLOC_TRACE_SQL", "1").ok();
    let theirs = Run::new(&[&target.join("debug/sqalloc"), Path::new("--show=json"), &file]).ok().json();
    let ours = show("--show=json", &[&file]).json();
    assert!(ours["last_refusal"].is_object() && theirs["refusals"].as_u64() > Some(0), "{ours} {theirs}");
    for (name, value) in theirs.as_object().unwrap() {
        assert!(is_part_of(value, &ours[name]), "{name}: {ours} {theirs}");
    }
}

fn is_part_of(part: &Json, whole: &Json) -> bool {
    match (part, whole) {
        (Json::Object(fields), _) => fields.iter().all(|(name, field)| is_part_of(field, &whole[name])),
        (Json::Array(some), Json::Array(all)) => {
            some.len() == all.len() && some.iter().zip(all).all(|(part, whole)| is_part_of(part, whole))
        }
        _ => part == whole,
    }
}
