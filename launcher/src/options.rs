//! The command line. Each option of a launch becomes the `SQALLOC_` variable of the same meaning.

use crate::{names, parse};
use lexopt::Arg::{Long, Short, Value};
use lexopt::{Error, Parser, ValueExt};
use std::env;
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

pub const HELP: &str = "\
Usage: sqalloc [OPTION]... COMMAND [ARGUMENT]...
       sqalloc --show[=json|prometheus] FILE...
       sqalloc --watch FILE...
       sqalloc --clean FILE...

Runs COMMAND with sqalloc as the allocator of its SQLite.

  --cache-size SIZE        share SIZE among the page caches of all connections
  --soft-limit SIZE        stop page caches from growing once SQLite uses SIZE
  --hard-limit SIZE        fail SQLite's allocations beyond SIZE
  --connection-limit SIZE  fail one connection's allocations beyond SIZE
  --require                stop if a limit does not reach some SQLite
  --stats[=json]           print a report to stderr when the command exits
  --stats-file PATH        keep each process's figures in a file, in which %p
                           is its pid, or in a file of its own in a folder
  --owners=0|1             whether to count each connection's memory
  --trace-sql              record the statements that hold the most memory,
                           and the one that was last refused any
  --wipe                   clear all memory that SQLite frees
  --search=0               leave alone a SQLite that is not exported
  --page-cache NAME        whose page cache to use: sqalloc (default) or sqlite
  --accounting NAME        who counts memory: ledger (sqalloc, default) or sqlite
  --huge-pages=0           keep large heaps from using transparent huge pages
  --backend NAME           heap (default), system, debug, fixed or fault
  --fixed-size SIZE        the size of the fixed backend's buffer (64M)
  --fail-at N              fail the Nth allocation
  --fail-from N            fail the Nth allocation and every later one

Or reads the files that --stats-file keeps. A FILE may be a folder of them.

  --show[=FORM]            print the figures as a table, json or prometheus
  --watch                  redraw the table every second, until q is pressed
  --clean                  delete the files of processes that have ended

  -h, --help               print this help
  -V, --version            print the version

SIZE is in bytes, or has a unit: 8192k, 8M, 512Mi, 1.5GiB (powers of 1024).
Or it is a share, such as 25%, of the container's or else the machine's memory.
The exit status is the command's own; 125, 126 or 127 if it did not start, and
125 if --require stopped it. With --show and --clean it is 1 if a file could
not be read or deleted.
";

pub enum Request {
    Help,
    Version,
    Launch(Launch),
    Show(Form, Vec<PathBuf>),
    Watch(Vec<PathBuf>),
    Clean(Vec<PathBuf>),
}

pub struct Launch {
    pub variables: Vec<(String, OsString)>,
    /// Never empty.
    pub command: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Table,
    Json,
    Prometheus,
}

const FORMS: [(&str, Form); 3] = [("table", Form::Table), ("json", Form::Json), ("prometheus", Form::Prometheus)];
const MIN_FIXED_SIZE: u64 = 4096;

pub fn parse() -> Result<Request, Error> {
    let mut parser = Parser::from_env();
    let (mut variables, mut files) = (Vec::new(), Vec::new());
    let (mut form, mut watches, mut cleans) = (None, false, false);
    while let Some(argument) = parser.next()? {
        match argument {
            Short('h') | Long("help") => return Ok(Request::Help),
            Short('V') | Long("version") => return Ok(Request::Version),
            Short(_) => return Err(argument.unexpected()),
            Long("show") => form = Some(show_form(&mut parser)?),
            Long("watch") => watches = true,
            Long("clean") => cleans = true,
            Long(option) => {
                let option = option.to_owned();
                let name = format!("SQALLOC_{}", option.to_uppercase().replace('-', "_"));
                variables.push((name, setting(&option, &mut parser)?));
            }
            Value(file) if form.is_some() || watches || cleans => files.push(file.into()),
            Value(program) => {
                let command = [program].into_iter().chain(parser.raw_args()?).collect();
                return Ok(Request::Launch(Launch { variables, command }));
            }
        }
    }
    match form {
        None if !watches && !cleans => Err("no command given".into()),
        _ if !variables.is_empty() => {
            Err("--show, --watch and --clean run no command, so they take no other option".into())
        }
        _ if files.is_empty() => Err("no stats file given".into()),
        None if cleans && !watches => Ok(Request::Clean(files)),
        _ if cleans => Err("--clean shows nothing, so it can't go with --show or --watch".into()),
        Some(form) if !watches => Ok(Request::Show(form, files)),
        None | Some(Form::Table) => Ok(Request::Watch(files)),
        Some(_) => Err("--watch shows only the table".into()),
    }
}

/// What a percentage comes to is for the command to find, in whichever cgroup it runs. Here any large whole will do.
pub fn size(text: &[u8]) -> Option<u64> {
    parse::size(text, || Some(1 << 40))
}

fn unknown(option: &str) -> Error {
    let nearest = names::nearest(option.as_bytes()).to_lowercase().replace('_', "-");
    format!("there is no option --{}; the nearest is --{nearest}", option.escape_debug()).into()
}

/// The value for an option's variable.
fn setting(option: &str, parser: &mut Parser) -> Result<OsString, Error> {
    fn is_one_of(text: &[u8], words: &[&str]) -> bool {
        words.iter().any(|&word| parse::choice(text, &[(word, ())]).is_some())
    }
    let (takes, is_valid): (&str, fn(&[u8]) -> bool) = match option {
        "stats" => return report_format(parser),
        "stats-file" => return stats_path(parser.value()?),
        "owners" | "require" | "wipe" | "trace-sql" | "search" => return switch(option, parser),
        "cache-size" | "soft-limit" | "hard-limit" | "connection-limit" => {
            (parse::SIZE_FORMS, |text| size(text).is_some())
        }
        "page-cache" => ("sqalloc or sqlite", |text| is_one_of(text, &["sqalloc", "sqlite"])),
        "accounting" => ("ledger or sqlite", |text| is_one_of(text, &["ledger", "sqlite"])),
        "huge-pages" => ("0 or 1", |text| parse::switch(text).is_some()),
        "backend" => ("heap, system, debug, fixed or fault", |text| {
            is_one_of(text, &["heap", "system", "debug", "fixed", "fault"])
        }),
        "fixed-size" => ("a size of at least 4k", |text| size(text) >= Some(MIN_FIXED_SIZE)),
        "fail-at" | "fail-from" => ("a number from 1", |text| parse::count(text) > Some(0)),
        _ => return Err(unknown(option)),
    };
    let value = parser.value()?.string()?;
    if is_valid(value.as_bytes()) {
        Ok(value.into())
    } else {
        Err(format!("--{option} takes {takes}, not {value:?}").into())
    }
}

/// What follows `=`, or else the next word if that is one of `words`, after which no program is named.
fn optional_value(parser: &mut Parser, words: &[&str]) -> Option<OsString> {
    if let Some(value) = parser.optional_value() {
        return Some(value);
    }
    parser.try_raw_args()?.next_if(|next| words.iter().any(|word| next.eq_ignore_ascii_case(word)))
}

/// An option that is on unless it is given a value.
fn switch(option: &str, parser: &mut Parser) -> Result<OsString, Error> {
    match optional_value(parser, &["0", "1", "on", "off"]) {
        None => Ok("1".into()),
        Some(value) if parse::switch(value.as_bytes()).is_some() => Ok(value),
        Some(other) => Err(format!("--{option} takes 0, 1 or nothing, not {other:?}").into()),
    }
}

fn report_format(parser: &mut Parser) -> Result<OsString, Error> {
    const FORMATS: [&str; 4] = ["json", "text", "0", "1"];
    match optional_value(parser, &FORMATS) {
        None => Ok("1".into()),
        Some(format) if FORMATS.iter().any(|known| format.eq_ignore_ascii_case(known)) => Ok(format),
        Some(other) => Err(format!("--stats takes json or nothing, not {other:?}").into()),
    }
}

/// Absolute, since the command may start its children in another folder.
fn stats_path(path: OsString) -> Result<OsString, Error> {
    if path.is_empty() {
        return Err("--stats-file takes a path, such as /run/app/%p.stats or /run/app".into());
    }
    let here = env::current_dir().unwrap_or_default();
    let escaped = here.as_os_str().as_bytes().split(|&byte| byte == b'%').collect::<Vec<_>>().join(&b"%%"[..]);
    Ok(PathBuf::from(OsString::from_vec(escaped)).join(path).into())
}

fn show_form(parser: &mut Parser) -> Result<Form, Error> {
    let mut names = FORMS.map(|(name, _)| name).to_vec();
    // After a space, the name of a file is that file.
    names.retain(|name| !Path::new(name).exists());
    let Some(name) = optional_value(parser, &names) else { return Ok(Form::Table) };
    let form = parse::choice(name.as_bytes(), &FORMS);
    form.ok_or_else(|| format!("--show takes table, json or prometheus, not {name:?}").into())
}
