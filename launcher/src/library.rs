//! Finds `libsqalloc.so`.

use std::env;
use std::path::PathBuf;

/// The installed library, by its place relative to this program, so that a prefix can be moved.
#[cfg(not(any(feature = "embedded", feature = "wheel")))]
pub fn find() -> Result<PathBuf, String> {
    // `make` sets it. Otherwise both are in cargo's output folder.
    let relative = option_env!("LIBRARY_FROM_BINDIR").unwrap_or("libsqalloc.so");
    let expected = own_folder()?.join(relative);
    expected.canonicalize().map_err(|error| format!("cannot find {}: {error}", expected.display()))
}

/// The library in the Python package that was installed with this program.
#[cfg(all(feature = "wheel", not(feature = "embedded")))]
pub fn find() -> Result<PathBuf, String> {
    let mut prefix = own_folder()?;
    prefix.pop();
    let pythons = ["lib", "lib64"].into_iter().flat_map(|lib| prefix.join(lib).read_dir()).flatten().flatten();
    let sites = pythons.flat_map(|python| ["site-packages", "dist-packages"].map(|site| python.path().join(site)));
    // `pip install --target` puts packages in the prefix itself. Another Python there may have another release.
    let metadata = concat!("sqalloc-", env!("CARGO_PKG_VERSION"), ".dist-info");
    let sites = sites.chain([prefix.clone()]).filter(|site| site.join(metadata).is_dir());
    let library = sites.map(|site| site.join("sqalloc/libsqalloc.so")).find(|library| library.is_file());
    library.ok_or_else(|| format!("cannot find the sqalloc package under {}; reinstall it with pip", prefix.display()))
}

#[cfg(not(feature = "embedded"))]
fn own_folder() -> Result<PathBuf, String> {
    let program = env::current_exe().map_err(|error| format!("cannot tell where this program is: {error}"))?;
    Ok(program.with_file_name(""))
}

/// The embedded library, written to the user's cache: the command's children need a file to load too.
#[cfg(feature = "embedded")]
pub fn find() -> Result<PathBuf, String> {
    use std::hash::{DefaultHasher, Hasher};
    use std::os::unix::fs::{DirBuilderExt, MetadataExt};
    use std::{fs, io, process};

    static LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/libsqalloc.so"));
    // SAFETY: no preconditions.
    let user = unsafe { libc::geteuid() };

    let unpack_into = |folder: PathBuf| {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let facts = fs::symlink_metadata(&folder)?;
        if !facts.is_dir() || facts.uid() != user || facts.mode() & 0o022 != 0 {
            return Err(io::Error::other(format!("others can write to {}", folder.display())));
        }
        let mut hasher = DefaultHasher::new();
        hasher.write(LIBRARY);
        let path = folder.join(format!("libsqalloc-{:016x}.so", hasher.finish()));
        if !fs::read(&path).is_ok_and(|found| found == LIBRARY) {
            let partial = path.with_extension(process::id().to_string());
            fs::write(&partial, LIBRARY)?;
            fs::rename(&partial, &path)?;
        }
        Ok(path)
    };
    let cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = cache.or_else(|| Some(env::home_dir()?.join(".cache")));
    let cached = cache.and_then(|cache| unpack_into(cache.join("sqalloc")).ok());
    let unpacked = cached.map_or_else(|| unpack_into(env::temp_dir().join(format!("sqalloc-{user}"))), Ok);
    unpacked.map_err(|error| format!("cannot unpack the library: {error}; set XDG_CACHE_HOME to a writable folder"))
}
