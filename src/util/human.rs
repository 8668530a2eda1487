//! Sizes, counts and times as people read them. The launcher compiles this file too. Nothing here allocates.

use crate::text::Text;
use core::fmt::{self, Display, Formatter};

/// Such as `512 B`, `64 MiB` or `31.3 MiB`.
pub struct Size(pub u64);

/// Such as `20,000`.
pub struct Count(pub u64);

/// A count and a noun, such as `1 block` or `2,135 blocks`.
pub struct Counted(pub u64, pub &'static str);

/// Seconds since 1970 began, such as `2026-03-01 09:30:00 UTC`.
pub struct Utc(pub u64);

/// Writes a few ASCII characters with the width and alignment that the format asks for.
fn pad(out: &mut Formatter<'_>, text: fmt::Arguments<'_>) -> fmt::Result {
    out.pad(str::from_utf8(&Text::<33>::format(text)).map_err(|_| fmt::Error)?)
}

impl Display for Size {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        let tenths_of = |power: usize| (u128::from(self.0) * 10 + (1 << (10 * power)) / 2) >> (10 * power);
        let power = (0..4).find(|&power| tenths_of(power) < 10_240).unwrap_or(4);
        let (tenths, unit) = (tenths_of(power), ["B", "KiB", "MiB", "GiB", "TiB"][power]);
        match tenths % 10 {
            0 => pad(out, format_args!("{} {unit}", tenths / 10)),
            tenth => pad(out, format_args!("{}.{tenth} {unit}", tenths / 10)),
        }
    }
}

impl Display for Count {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        match self.0 / 1000 {
            0 => self.0.fmt(out),
            thousands => pad(out, format_args!("{},{:03}", Self(thousands), self.0 % 1000)),
        }
    }
}

impl Display for Counted {
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        write!(out, "{} {}{}", Count(self.0), self.1, if self.0 == 1 { "" } else { "s" })
    }
}

impl Display for Utc {
    /// libc's functions for this take a lock, and may read the time zone's file.
    fn fmt(&self, out: &mut Formatter<'_>) -> fmt::Result {
        const DAYS_IN_400_YEARS: u64 = 146_097;
        let (days, seconds) = (self.0 / 86_400, self.0 % 86_400);
        let is_leap = |year: u64| year.is_multiple_of(4) && (!year.is_multiple_of(100) || year.is_multiple_of(400));
        let (mut year, mut month, mut day) = (1970 + days / DAYS_IN_400_YEARS * 400, 1, days % DAYS_IN_400_YEARS);
        loop {
            let length = [31, 28 + u64::from(is_leap(year)), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month - 1];
            if day < length {
                break;
            }
            (year, month, day) = (year + u64::from(month == 12), month % 12 + 1, day - length);
        }
        let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
        write!(out, "{year}-{month:02}-{:02} {hour:02}:{minute:02}:{second:02} UTC", day + 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let sizes = [0, 1023, 1024, 1536, (1 << 20) - 1, 64 << 20, 32_820_000, 3 << 40, u64::MAX];
        let texts = "0 B|1023 B|1 KiB|1.5 KiB|1 MiB|64 MiB|31.3 MiB|3 TiB|16777216 TiB";
        assert_eq!(sizes.map(|bytes| Size(bytes).to_string()).join("|"), texts);
        assert_eq!(format!("{:>8}", Size(1536)), " 1.5 KiB");
    }

    #[test]
    fn counts() {
        let texts = [0, 999, 1000, 20_007, u64::MAX].map(|count| Count(count).to_string());
        assert_eq!(texts, ["0", "999", "1,000", "20,007", "18,446,744,073,709,551,615"]);
        assert_eq!(format!("{:>4}|{:>6}", Count(7), Count(1234)), "   7| 1,234");
        assert_eq!([1, 2135].map(|count| Counted(count, "block").to_string()), ["1 block", "2,135 blocks"]);
    }

    #[test]
    fn times() {
        for (seconds, text) in [
            (0, "1970-01-01 00:00:00 UTC"),
            (951_868_799, "2000-02-29 23:59:59 UTC"),
            (1_798_761_599, "2026-12-31 23:59:59 UTC"),
            (4_107_542_400, "2100-03-01 00:00:00 UTC"),
            (253_402_300_799, "9999-12-31 23:59:59 UTC"),
        ] {
            assert_eq!(Utc(seconds).to_string(), text);
        }
    }
}
