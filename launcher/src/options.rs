//! The command line. Each option becomes the `SQALLOC_` variable of the same meaning.

use crate::parse;
use lexopt::Arg::{Long, Short, Value};
use lexopt::{Error, Parser, ValueExt};
use std::ffi::OsString;

pub const HELP: &str = "\
Usage: sqalloc [OPTION]... COMMAND [ARGUMENT]...

Runs COMMAND with sqalloc as the allocator of its shared SQLite.

  --stats[=json]     print a report to stderr when the command exits
  --hard-limit SIZE  fail SQLite's allocations beyond SIZE
  --soft-limit SIZE  stop SQLite's page caches from growing beyond SIZE
  --backend NAME     heap (the default), system, debug, fixed or fault
  --fixed-size SIZE  the size of the fixed backend's buffer (64M)
  --fail-at N        fail the Nth allocation
  --fail-from N      fail the Nth allocation and every later one
  -h, --help         print this help
  -V, --version      print the version

SIZE is in bytes, or has a unit: 8192k, 8M, 1.5GiB (powers of 1024).
The exit status is the command's own; 125, 126 or 127 if it did not start.
";

pub enum Request {
    Help,
    Version,
    Launch(Launch),
}

pub struct Launch {
    pub variables: Vec<(&'static str, String)>,
    /// Never empty.
    pub command: Vec<OsString>,
}

type Validator = fn(&[u8]) -> bool;

const BACKENDS: [&str; 5] = ["heap", "system", "debug", "fixed", "fault"];
const MIN_FIXED_SIZE: u64 = 4096;

pub fn parse() -> Result<Request, Error> {
    let mut parser = Parser::from_env();
    let mut variables = Vec::new();
    while let Some(argument) = parser.next()? {
        let is_size = |text: &[u8]| parse::size(text).is_some();
        let is_buffer_size = |text: &[u8]| parse::size(text) >= Some(MIN_FIXED_SIZE);
        let is_backend = |text: &[u8]| parse::choice(text, &BACKENDS.map(|name| (name, ()))).is_some();
        let is_position = |text: &[u8]| parse::count(text) > Some(0);
        let (variable, takes, is_valid): (&str, &str, Validator) = match argument {
            Short('h') | Long("help") => return Ok(Request::Help),
            Short('V') | Long("version") => return Ok(Request::Version),
            Long("stats") => {
                variables.push(("SQALLOC_STATS", report_format(&mut parser)?));
                continue;
            }
            Long("hard-limit") => ("SQALLOC_HARD_LIMIT", parse::SIZE_FORMS, is_size),
            Long("soft-limit") => ("SQALLOC_SOFT_LIMIT", parse::SIZE_FORMS, is_size),
            Long("backend") => ("SQALLOC_BACKEND", "heap, system, debug, fixed or fault", is_backend),
            Long("fixed-size") => ("SQALLOC_FIXED_SIZE", "a size of at least 4k", is_buffer_size),
            Long("fail-at") => ("SQALLOC_FAIL_AT", "a number from 1", is_position),
            Long("fail-from") => ("SQALLOC_FAIL_FROM", "a number from 1", is_position),
            Value(program) => {
                let command = [program].into_iter().chain(parser.raw_args()?).collect();
                return Ok(Request::Launch(Launch { variables, command }));
            }
            _ => return Err(argument.unexpected()),
        };
        let value = parser.value()?.string()?;
        if !is_valid(value.as_bytes()) {
            let option = variable.replace("SQALLOC_", "--").replace('_', "-").to_lowercase();
            return Err(format!("{option} takes {takes}, not {value:?}").into());
        }
        variables.push((variable, value));
    }
    Err("no command given".into())
}

fn report_format(parser: &mut Parser) -> Result<String, Error> {
    match parser.optional_value() {
        None => Ok("1".into()),
        Some(format) if format.eq_ignore_ascii_case("json") => Ok("json".into()),
        Some(other) => Err(format!("--stats takes json or nothing, not {other:?}").into()),
    }
}
