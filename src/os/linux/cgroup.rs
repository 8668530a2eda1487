//! The memory limits of the process's cgroups, in versions 1 and 2. Nothing here allocates.
//!
//! `/proc/self/cgroup` gives the process's path in each hierarchy, and `/proc/self/mountinfo` says which part
//! of a hierarchy can be seen where. A limit on any ancestor binds too, so each folder on the way is read.

use super::sys::{Descriptor, filled_by, keeping_errno};
use crate::text::Text;
use core::ffi::{CStr, c_int};

/// How much memory the process may use: the lowest limit of its cgroups, or else all that the machine has.
pub fn allowed_memory() -> Option<u64> {
    keeping_errno(|| {
        let limit = open_folder(libc::AT_FDCWD, b"/").and_then(|root| lowest_limit(&root));
        // SAFETY: a `sysinfo` is all integers.
        let machine = unsafe { filled_by(|facts| libc::sysinfo(facts)) };
        lower(limit, machine.map(|facts| facts.totalram.saturating_mul(facts.mem_unit.into())))
    })
}

#[derive(Clone, Copy, PartialEq)]
enum Version {
    One,
    Two,
}

/// Where a hierarchy, from the cgroup `top` down, is mounted.
struct Mount<'a> {
    version: Version,
    top: &'a [u8],
    point: &'a [u8],
}

/// `root` is the root of the file system. Version 1 shows "no limit" as a huge number, which is passed on.
fn lowest_limit(root: &Descriptor) -> Option<u64> {
    let mut lowest = None;
    for_each_line(root, c"proc/self/cgroup", &mut [0; 2048], |line| {
        let Some((version, path)) = membership(line) else { return };
        for_each_line(root, c"proc/self/mountinfo", &mut [0; 3072], |line| {
            if let Some(mount) = mount(line).filter(|mount| mount.version == version) {
                lowest = lower(lowest, lowest_on_path(root, &mount, path));
            }
        });
    });
    lowest
}

fn lower(one: Option<u64>, other: Option<u64>) -> Option<u64> {
    one.into_iter().chain(other).min()
}

fn lists_memory(controllers: &[u8]) -> bool {
    controllers.split(|&byte| byte == b',').any(|name| name == b"memory")
}

/// From a line such as `4:cpu,memory:/path` or `0::/path`. The path may have colons of its own.
fn membership(line: &[u8]) -> Option<(Version, &[u8])> {
    let mut fields = line.splitn(3, |&byte| byte == b':');
    match (fields.next()?, fields.next()?, fields.next()?) {
        (b"0", b"", path) => Some((Version::Two, path)),
        (_, controllers, path) if lists_memory(controllers) => Some((Version::One, path)),
        _ => None,
    }
}

/// From a line such as `36 32 0:33 /top /point rw shared:9 - cgroup source rw,memory`.
fn mount(line: &mut [u8]) -> Option<Mount<'_>> {
    let mut fields = line.split_mut(|&byte| byte == b' ').skip(3);
    let (top, point) = (fields.next()?, fields.next()?);
    let mut after_dash = fields.map(|field| &*field).skip_while(|&field| field != b"-").skip(1);
    let version = match (after_dash.next()?, after_dash.nth(1)?) {
        (b"cgroup2", _) => Version::Two,
        (b"cgroup", options) if lists_memory(options) => Version::One,
        _ => return None,
    };
    Some(Mount { version, top: unescaped(top), point: unescaped(point) })
}

/// The list of mounts has white space and backslashes in octal, as in `\040`.
fn unescaped(field: &mut [u8]) -> &[u8] {
    let (mut from, mut to) = (0, 0);
    while from < field.len() {
        let (byte, width) = match field[from..] {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ..] => {
                ((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'), 4)
            }
            _ => (field[from], 1),
        };
        field[to] = byte;
        (from, to) = (from + width, to + 1);
    }
    &field[..to]
}

fn names_in(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

fn lowest_on_path(root: &Descriptor, mount: &Mount<'_>, path: &[u8]) -> Option<u64> {
    let mut below_top = names_in(path).peekable();
    // A path starts with `..` if the process was moved out of its cgroup namespace.
    if !names_in(mount.top).all(|name| below_top.next() == Some(name)) || below_top.peek() == Some(&&b".."[..]) {
        return None;
    }
    let mut folder = open_folder(root.0, b".")?;
    for name in names_in(mount.point) {
        folder = open_folder(folder.0, name)?;
    }
    let mut lowest = limit_in(&folder, mount.version);
    for name in below_top {
        let Some(child) = open_folder(folder.0, name) else { break };
        folder = child;
        lowest = lower(lowest, limit_in(&folder, mount.version));
    }
    lowest
}

/// Version 2 shows "no limit" as `max`, which is no number.
fn limit_in(folder: &Descriptor, version: Version) -> Option<u64> {
    // Each file that may hold a limit, and the label of that line.
    let files = match version {
        // The second also covers the ancestors that a container can't see.
        Version::One => [(c"memory.limit_in_bytes", ""), (c"memory.stat", "hierarchical_memory_limit ")],
        // Above the second the process is throttled, and above the first it is killed.
        Version::Two => [(c"memory.max", ""), (c"memory.high", "")],
    };
    let mut lowest = None;
    for (file, label) in files {
        for_each_line(folder, file, &mut [0; 256], |line| {
            let number = str::from_utf8(line).ok().and_then(|line| line.strip_prefix(label)?.parse().ok());
            lowest = lower(lowest, number);
        });
    }
    lowest
}

fn open_folder(parent: c_int, name: &[u8]) -> Option<Descriptor> {
    let mut with_nul = Text::<256>::EMPTY;
    with_nul.push(name).ok()?;
    Descriptor::open(parent, with_nul.as_c_str(), libc::O_PATH | libc::O_DIRECTORY)
}

/// Shows `visit` each line of a file, but those that are too long for `buffer`. A missing file has none.
fn for_each_line(folder: &Descriptor, path: &CStr, buffer: &mut [u8], mut visit: impl FnMut(&mut [u8])) {
    let Some(file) = Descriptor::open(folder.0, path, libc::O_RDONLY) else { return };
    let (mut filled, mut is_too_long) = (0, false);
    loop {
        let count = file.read(&mut buffer[filled..]);
        if count == 0 {
            if filled > 0 && !is_too_long {
                visit(&mut buffer[..filled]);
            }
            return;
        }
        filled += count;
        while let Some(end) = memchr::memchr(b'\n', &buffer[..filled]) {
            if !is_too_long {
                visit(&mut buffer[..end]);
            }
            buffer.copy_within(end + 1..filled, 0);
            (filled, is_too_long) = (filled - end - 1, false);
        }
        if filled == buffer.len() {
            (filled, is_too_long) = (0, true);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::{env, fs, process, thread};

    const V2: &str = "35 24 0:30 / /cg rw,nosuid shared:9 master:1 - cgroup2 cgroup2 rw,nsdelegate\n";
    const V1: &str = "33 32 0:30 / /cpu rw - cgroup cgroup rw,cpu\n36 32 0:33 / /mem rw - cgroup cgroup rw,memory\n";
    const V1_UNLIMITED: &str = "9223372036854771712\n";

    fn limit_with(cgroups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<u64> {
        let tree = env::temp_dir().join(format!("sqalloc-cgroups-{}-{:?}", process::id(), thread::current().id()));
        for (path, text) in [("proc/self/cgroup", cgroups), ("proc/self/mountinfo", mounts)].iter().chain(files) {
            let path = tree.join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let limit = lowest_limit(&open_folder(libc::AT_FDCWD, tree.to_str().unwrap().as_bytes()).unwrap());
        fs::remove_dir_all(tree).unwrap();
        limit
    }

    #[test]
    fn version_2_takes_the_lowest_on_the_path() {
        let with = |top: &str, parent: &str, own: &str, high: &str| {
            let files = [
                ("cg/memory.max", top),
                ("cg/pod/memory.max", parent),
                ("cg/pod/a:b/memory.max", own),
                ("cg/pod/a:b/memory.high", high),
                ("cg/pod/a:b/child/memory.max", "1\n"),
                ("cg/pod/sibling/memory.max", "1\n"),
            ];
            limit_with("0::/pod/a:b\n", V2, &files)
        };
        assert_eq!(with("max\n", "max\n", "max\n", "max\n"), None);
        assert_eq!(with("100\n", "200\n", "300\n", "max\n"), Some(100));
        assert_eq!(with("max\n", "200\n", "300\n", "max\n"), Some(200));
        assert_eq!(with("max\n", "400\n", "300", "max\n"), Some(300));
        assert_eq!(with("max\n", "400\n", "300\n", "250\n"), Some(250));
    }

    #[test]
    fn version_1_beside_an_empty_version_2() {
        let files = [
            ("mem/memory.limit_in_bytes", V1_UNLIMITED),
            ("mem/a/memory.limit_in_bytes", "500\n"),
            ("mem/a/b/memory.limit_in_bytes", V1_UNLIMITED),
            ("mem/other/memory.limit_in_bytes", "1\n"),
            ("cpu/a/memory.limit_in_bytes", "2\n"),
        ];
        assert_eq!(limit_with("5:cpu:/other\n4:blkio,memory:/a/b\n0::/\n", &[V1, V2].concat(), &files), Some(500));
    }

    #[test]
    fn a_container_that_sees_only_its_own_part() {
        let mount = "9 8 0:33 /docker/a\\134x2db /my\\040mem ro - cgroup cgroup rw,memory\n";
        let own = ("my mem/memory.limit_in_bytes", "700\n");
        assert_eq!(limit_with("4:memory:/docker/a\\x2db\n", mount, &[own]), Some(700));
        let above = ("my mem/memory.stat", "rss 5\nhierarchical_memory_limit 600\nhierarchical_memsw_limit 7\n");
        assert_eq!(limit_with("4:memory:/docker/a\\x2db\n", mount, &[own, above]), Some(600));
        assert_eq!(limit_with("4:memory:/docker/a\\x2dbc\n", mount, &[own]), None);
    }

    #[test]
    fn a_cgroup_namespace() {
        let files = [("cg/memory.max", "800\n"), ("outside/memory.max", "1\n")];
        assert_eq!(limit_with("0::/\n", V2, &files), Some(800));
        assert_eq!(limit_with("0::/../outside\n", V2, &files), None);
    }

    #[test]
    fn long_and_broken_lines_are_passed_over() {
        let overlay = format!("1 0 0:1 / / rw - overlay overlay lowerdir={}\n", "/layer:".repeat(2000));
        let mounts = [&overlay, "\n1 2\n1 2 3 / /cg rw - cgroup2\n", V2].concat();
        let files = [("cg/memory.max", "900\n"), ("cg/memory.high", "lots\n")];
        assert_eq!(limit_with("nonsense\n0::/gone\n", &mounts, &files), Some(900));
        assert_eq!(limit_with("", "", &files), None);
    }
}
