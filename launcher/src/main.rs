//! `sqalloc COMMAND...` replaces itself with the command, with the library preloaded. `sqalloc --show` reads
//! the stats files that the library keeps.

// Rust's own start-up ignores SIGPIPE and fills closed descriptors, and the command would inherit both.
#![no_main]

#[allow(dead_code)]
#[path = "../../src/os/linux/elf_file.rs"]
mod elf_file;
#[path = "../../src/util/human.rs"]
mod human;
mod inspect;
mod launch;
mod library;
#[allow(dead_code)]
#[path = "../../src/sqlite/marks.rs"]
mod marks;
#[allow(dead_code)]
#[path = "../../src/settings/names.rs"]
mod names;
mod options;
mod output;
#[allow(dead_code)]
#[path = "../../src/settings/parse.rs"]
mod parse;
#[path = "../../src/stats_file/record.rs"]
mod record;
mod show;
#[allow(dead_code)]
#[path = "../../src/text.rs"]
mod text;

use options::Request;
use output::{Failure, complain, print};
use std::ffi::c_int;

#[unsafe(no_mangle)]
extern "C" fn main() -> c_int {
    let result = match options::parse() {
        Ok(Request::Help) => print(options::HELP).map(|()| 0),
        Ok(Request::Version) => print(concat!("sqalloc ", env!("CARGO_PKG_VERSION"), "\n")).map(|()| 0),
        Ok(Request::Launch(launch)) => launch::run(&launch).map(|never| match never {}),
        Ok(Request::Show(form, paths)) => show::once(form, &paths),
        Ok(Request::Watch(paths)) => show::watch(&paths).map(|()| 0),
        Ok(Request::Clean(paths)) => show::clean(&paths),
        Err(error) => Err(Failure::from(format!("{error}\nTry 'sqalloc --help'."))),
    };
    result.unwrap_or_else(|failure| {
        complain(&failure.message);
        failure.status
    })
}
