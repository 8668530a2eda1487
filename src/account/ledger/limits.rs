//! The soft and hard heap limits, and how each clamps the other in SQLite.

/// In bytes; 0 is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub soft: i64,
    pub hard: i64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Limit {
    Soft,
    Hard,
}

fn tighter(one: i64, other: i64) -> i64 {
    if one == 0 || other == 0 { one.max(other) } else { one.min(other) }
}

impl Limits {
    pub const NONE: Self = Self { soft: 0, hard: 0 };

    pub fn with_soft(self, soft: i64) -> Self {
        Self { soft: tighter(soft, self.hard), ..self }
    }

    /// As in SQLite, removing the hard limit removes the soft one too.
    pub fn with_hard(self, hard: i64) -> Self {
        Self { soft: if hard == 0 { 0 } else { tighter(self.soft, hard) }, hard }
    }

    /// As SQLite's functions: a negative limit changes nothing.
    pub fn with(self, which: Limit, limit: i64) -> Self {
        match which {
            _ if limit < 0 => self,
            Limit::Soft => self.with_soft(limit),
            Limit::Hard => self.with_hard(limit),
        }
    }

    pub fn get(self, which: Limit) -> i64 {
        if which == Limit::Soft { self.soft } else { self.hard }
    }

    /// The tighter of each limit.
    pub fn capped(self, cap: Self) -> Self {
        Self { soft: 0, hard: tighter(self.hard, cap.hard) }.with_soft(tighter(self.soft, cap.soft))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limits((soft, hard): (i64, i64)) -> Limits {
        Limits { soft, hard }
    }

    #[test]
    fn each_clamps_the_other_as_in_sqlite() {
        for (before, which, limit, after) in [
            ((0, 0), Limit::Hard, 9, (9, 9)),
            ((5, 0), Limit::Hard, 9, (5, 9)),
            ((5, 9), Limit::Hard, 3, (3, 3)),
            ((5, 9), Limit::Hard, 0, (0, 0)),
            ((5, 9), Limit::Soft, 12, (9, 9)),
            ((5, 9), Limit::Soft, 0, (9, 9)),
            ((5, 0), Limit::Soft, 0, (0, 0)),
            ((5, 9), Limit::Soft, -1, (5, 9)),
        ] {
            assert_eq!(limits(before).with(which, limit), limits(after));
        }
    }

    #[test]
    fn a_cap_only_tightens() {
        for (own, cap, capped) in [((0, 0), (4, 8), (4, 8)), ((6, 0), (5, 5), (5, 5)), ((2, 9), (4, 8), (2, 8))] {
            assert_eq!(limits(own).capped(limits(cap)), limits(capped));
        }
    }
}
