//! Which process this is, what it has started, and ending it.

use super::symbols::weak;
use super::sys::{self, c_str, file_name, filled_by, keeping_errno};
use crate::text::Text;
use core::ffi::{CStr, c_char};
use core::{iter, mem, ptr};
pub use std::process::id;
use std::sync::LazyLock;

unsafe extern "C" {
    static program_invocation_name: *const c_char;
    static program_invocation_short_name: *const c_char;
}

/// The executable's name as it was started, without its folder. The first call copies it, since servers write
/// their titles over it.
pub fn name() -> &'static [u8] {
    static NAME: LazyLock<Text<256>> = LazyLock::new(|| Text::from_start(find_name()));
    &NAME
}

/// The same for what people call the program. For an interpreter that is its script, which says more than `python3`.
pub fn program() -> &'static [u8] {
    static PROGRAM: LazyLock<Text<256>> =
        LazyLock::new(|| Text::from_start(find_script(&mut [0; 2048]).map_or(name(), file_name)));
    &PROGRAM
}

fn find_name() -> &'static [u8] {
    // SAFETY: libc sets both, before any constructor runs, to C strings that are never freed.
    let [whole, short] =
        unsafe { [program_invocation_name, program_invocation_short_name].map(|text| CStr::from_ptr(text).to_bytes()) };
    // A title may have taken the first argument's place before we were loaded.
    if file_name(whole) == short && !short.is_empty() && !short.ends_with(b" ") {
        return short;
    }
    executed_path().map_or(b"the program", |path| file_name(path.to_bytes()))
}

fn executed_path() -> Option<&'static CStr> {
    // SAFETY: null, or a C string that the kernel put at the top of the first stack.
    unsafe { c_str(libc::getauxval(libc::AT_EXECFN) as *const c_char) }
}

/// Where the program's file may be. If it was started by running the loader, the first leads to that instead.
pub(super) fn program_paths() -> [Option<&'static CStr>; 3] {
    // SAFETY: as in `find_name`.
    [Some(c"/proc/self/exe"), executed_path(), unsafe { c_str(program_invocation_name) }]
}

/// `None` where /proc does not tell.
#[allow(clippy::unnecessary_cast, reason = "the count of links has 32 bits on aarch64")]
pub fn thread_count() -> Option<u64> {
    let status = sys::stat(c"/proc/self/task")?;
    // A folder has two links, and one more for each folder in it.
    (status.st_nlink as u64).checked_sub(2).filter(|&count| count > 0)
}

/// What the process's ended children have used. It outlasts an `exec`.
#[derive(Clone, Copy, PartialEq)]
pub struct Children(i64);

impl Children {
    pub fn now() -> Self {
        // SAFETY: a `rusage` is all integers.
        let usage = keeping_errno(|| unsafe { filled_by(|usage| libc::getrusage(libc::RUSAGE_CHILDREN, usage)) });
        Self(usage.map_or(0, |used| used.ru_minflt + used.ru_nvcsw + used.ru_utime.tv_usec + used.ru_stime.tv_usec))
    }

    /// Whether the process has a child, or has waited for one since.
    pub fn has_had_any(self) -> bool {
        let (flags, none) = (libc::WEXITED | libc::WNOHANG | libc::WNOWAIT, ptr::null_mut::<u8>());
        // SAFETY: all zeros is a valid `siginfo_t`, which is writable. No child is reaped, and the call is raw since a
        // thread can be cancelled in libc's.
        let has_one = keeping_errno(|| unsafe {
            let mut info: libc::siginfo_t = mem::zeroed();
            libc::syscall(libc::SYS_waitid, libc::P_ALL, 0, &raw mut info, flags, none) == 0
        });
        has_one || Self::now() != self
    }
}

/// Writes out what the program has printed with stdio, as `exit` would. No stream may be used afterwards.
pub fn flush_streams() {
    // glibc's `fflush` would wait for a thread that is reading a stream. Its `exit` calls this instead.
    match weak!("fcloseall" as unsafe extern "C" fn() -> libc::c_int) {
        // SAFETY: no preconditions.
        Some(close_all) => unsafe { close_all() },
        // SAFETY: null stands for all streams.
        None => unsafe { libc::fflush(ptr::null_mut()) },
    };
}

/// Runs no handler of the program's.
pub fn exit_at_once(status: i32) -> ! {
    // SAFETY: no preconditions.
    unsafe { libc::_exit(status) }
}

/// Each interpreter, less its version, and the letters of its options that take a program's text in place of a file.
const INTERPRETERS: [(&str, &str); 12] = [
    ("python", "c"),
    ("pypy", "c"),
    ("node", "ep"),
    ("nodejs", "ep"),
    ("bun", "ep"),
    ("deno", ""),
    ("ruby", "e"),
    ("perl", "eE"),
    ("php", "r"),
    ("tclsh", ""),
    ("java", ""),
    ("dotnet", ""),
];

/// Reads the start of the command line into `buffer`. The result is a path, or the name of a Python module.
fn find_script(buffer: &mut [u8]) -> Option<&[u8]> {
    let is_file = |path: &CStr| sys::has_type(path, libc::S_IFREG);
    script_in(interpreter(name())?, sys::read_start(c"/proc/self/cmdline", buffer), is_file)
}

fn interpreter(program: &[u8]) -> Option<(&'static str, &'static str)> {
    let stem = program.split(|byte| !byte.is_ascii_alphabetic()).next()?;
    INTERPRETERS.into_iter().find(|(name, _)| name.as_bytes() == stem)
}

/// Other arguments may hold SQL or a password, so only the name of a file or a module is ever taken.
fn script_in<'a>(
    (name, inline): (&str, &str),
    mut line: &'a [u8],
    is_file: impl Fn(&CStr) -> bool,
) -> Option<&'a [u8]> {
    let mut arguments = iter::from_fn(|| {
        let argument = CStr::from_bytes_until_nul(line).ok()?;
        line = &line[argument.count_bytes() + 1..];
        Some(argument)
    });
    let is_python = name.starts_with("py");
    let mut previous = arguments.next()?.to_bytes();
    while let Some(argument) = arguments.next() {
        match argument.to_bytes() {
            b"-" | b"--eval" | b"--print" => return None,
            [b'-', b'-', ..] => {}
            [b'-', letters @ ..] => {
                let takes_the_rest = |letter: &u8| if is_python { &b"WX"[..] } else { b"WXIMD" }.contains(letter);
                let letters = letters.split(takes_the_rest).next()?;
                match letters.iter().position(|letter| inline.as_bytes().contains(letter) || *letter == b'm') {
                    Some(at) if letters[at] != b'm' => return None,
                    Some(at) if is_python => {
                        let attached = &argument.to_bytes()[at + 2..];
                        return if attached.is_empty() { arguments.next().map(CStr::to_bytes) } else { Some(attached) };
                    }
                    _ => {}
                }
            }
            path if is_file(argument) => return Some(path),
            b"run" if !is_python => {}
            _ if previous == b"-W" || previous == b"-X" || previous.starts_with(b"-") && !is_python => {}
            // The script is something other than a file, and the rest is its own.
            _ => return None,
        }
        previous = argument.to_bytes();
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_script_or_module_is_found_and_no_other_argument() {
        for (command, expected) in [
            ("python3.11 bin/gunicorn.x --workers 3 a.x", Some("bin/gunicorn.x")),
            ("python -u -W ignore -Wignore::DeprecationWarning -X dev app.x a.x", Some("app.x")),
            ("python3 -m datasette a.x", Some("datasette")),
            ("python3 -Imhttp.server", Some("http.server")),
            ("python3 -uc print(1) a.x", None),
            ("python3 - a.x", None),
            ("python3", None),
            ("python3 app -pmysecret a.x", None),
            ("python3 -u app -m secret", None),
            ("node app a.x", None),
            ("node --require tracer server.x a.x", Some("server.x")),
            ("deno run server.x", Some("server.x")),
            ("node --max-old-space-size=99 server.x", Some("server.x")),
            ("node --eval 1 a.x", None),
            ("perl -MTime::HiRes -Ilib/site job.x", Some("job.x")),
            ("perl -ne print a.x", None),
            ("php8.2 -r echo a.x", None),
            ("java -Xmx1g -jar app.x", Some("app.x")),
            ("sqlite3 a.x", None),
            ("nodemon a.x", None),
        ] {
            let (line, program) = (command.replace(' ', "\0") + "\0", command.split(' ').next().unwrap());
            let is_file = |path: &CStr| path.to_bytes().ends_with(b".x");
            let found = interpreter(program.as_bytes()).and_then(|known| script_in(known, line.as_bytes(), is_file));
            assert_eq!(found, expected.map(str::as_bytes), "{command}");
        }
    }
}
