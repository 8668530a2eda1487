//! The script that an interpreter was started with, which says more about a process than `python3` does.

use super::descriptor::Descriptor;
use super::errno::keeping_errno;
use super::file_status::is_file;
use core::ffi::CStr;
use core::iter;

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
pub fn find<'a>(program: &[u8], buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let interpreter = interpreter(program)?;
    keeping_errno(|| {
        let len = Descriptor::open(c"/proc/self/cmdline", libc::O_RDONLY)?.read(buffer);
        choose(interpreter, &buffer[..len], is_file)
    })
}

fn interpreter(program: &[u8]) -> Option<(&'static str, &'static str)> {
    let stem = program.split(|byte| !byte.is_ascii_alphabetic()).next()?;
    INTERPRETERS.into_iter().find(|(name, _)| name.as_bytes() == stem)
}

/// Other arguments may hold SQL or a password, so only the name of a file or a module is ever taken.
fn choose<'a>((name, inline): (&str, &str), mut line: &'a [u8], is_file: impl Fn(&CStr) -> bool) -> Option<&'a [u8]> {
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
            let found = interpreter(program.as_bytes()).and_then(|known| choose(known, line.as_bytes(), is_file));
            assert_eq!(found, expected.map(str::as_bytes), "{command}");
        }
    }
}
