//! The names of the variables, and which of them a mistyped one was meant to be. The launcher compiles this
//! file too.

pub const PREFIX: &str = "SQALLOC_";

/// Without the prefix. Where two are equally near, the earlier is suggested.
pub const NAMES: [&str; 19] = [
    "HARD_LIMIT",
    "SOFT_LIMIT",
    "CONNECTION_LIMIT",
    "CACHE_SIZE",
    "REQUIRE",
    "STATS",
    "STATS_FILE",
    "OWNERS",
    "WIPE",
    "TRACE_SQL",
    "SEARCH",
    "PAGE_CACHE",
    "ACCOUNTING",
    "HUGE_PAGES",
    "BACKEND",
    "FIXED_SIZE",
    "FAIL_AT",
    "FAIL_FROM",
    "LAUNCHED",
];

/// The name that has the most pairs of neighbouring letters in common with `given`, for their lengths.
/// Unlike a count of edits, that also finds a name whose words are cut short or out of order.
pub fn nearest(given: &[u8]) -> &'static str {
    let likeness = |name: &str| {
        let shared = pairs(given).filter(|&pair| pairs(name.as_bytes()).any(|other| other == pair)).count();
        1000 * shared / (name.len() + given.len() + 2)
    };
    NAMES.into_iter().rev().max_by_key(|name| likeness(name)).unwrap_or_default()
}

/// The start and the end count as gaps between words.
fn pairs(name: &[u8]) -> impl Iterator<Item = (u8, u8)> {
    let letters = name.iter().map(|&byte| if byte == b'-' { b'_' } else { byte.to_ascii_uppercase() });
    b"_".iter().copied().chain(letters.clone()).zip(letters.chain(*b"_"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slips_lead_to_the_name_that_was_meant() {
        let slips = [
            ("HARD_LIMT", "HARD_LIMIT"),
            ("HRAD_LIMIT", "HARD_LIMIT"),
            ("hardlimit", "HARD_LIMIT"),
            ("LIMIT", "HARD_LIMIT"),
            ("SOFT_HEAP_LIMIT", "SOFT_LIMIT"),
            ("LIMIT_SOFT", "SOFT_LIMIT"),
            ("CONN_LIMIT", "CONNECTION_LIMIT"),
            ("cachesize", "CACHE_SIZE"),
            ("STAT", "STATS"),
            ("stat-file", "STATS_FILE"),
        ];
        for (given, meant) in slips.into_iter().chain(NAMES.map(|name| (name, name))) {
            assert_eq!(nearest(given.as_bytes()), meant, "{given}");
        }
    }
}
