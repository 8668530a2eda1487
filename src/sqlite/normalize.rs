//! A statement's text without its data: `?` stands for each literal, comments are gone, and one space stands for many.
//!
//! SQLite takes a word in double quotes for a string if it names no column, so such a word is kept only where a string
//! can't stand. In a few places it takes even a bare word for one, such as a PRAGMA's value, which may be a key.

use core::iter;
use memchr::memmem;

/// What follows one of these is a name.
const BEFORE_A_NAME: [&str; 12] =
    ["from", "join", "into", "update", "table", "index", "view", "trigger", "exists", "as", "set", "savepoint"];
/// A sign after one of these belongs to the number.
const BEFORE_A_VALUE: [&str; 15] = [
    "select", "where", "and", "or", "not", "is", "between", "like", "case", "when", "then", "else", "limit", "offset",
    "default",
];

#[derive(Clone, Copy, PartialEq)]
enum Token {
    /// Or a comment.
    Space,
    /// A keyword, a parameter, or a name that is bare or in brackets or backticks.
    Word,
    DoubleQuoted,
    Literal,
    Sign,
    Punctuation,
}

/// The parts of a statement that decide what a word stands for.
#[derive(Clone, Copy, PartialEq)]
enum Clause {
    Other,
    /// After INSERT INTO, up to the end of its columns.
    Into,
    /// After SET, and this deep in parentheses.
    Set(u32),
    /// A PRAGMA, a virtual table's declaration or a RAISE, up to its arguments; and from there on.
    BeforeArguments,
    Arguments,
    /// The rest of an ATTACH or a VACUUM.
    Files,
}

fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | 0x80..)
}

fn is_any(word: &[u8], keywords: &[&str]) -> bool {
    keywords.iter().any(|keyword| word.eq_ignore_ascii_case(keyword.as_bytes()))
}

/// The kind and the length of the token that the text starts with.
fn token(text: &[u8]) -> Option<(Token, usize)> {
    let word = || 1 + text[1..].iter().take_while(|&&byte| is_in_word(byte)).count();
    Some(match *text {
        [] => return None,
        [b'-', b'-', ..] => (Token::Space, len_through(text, 2, b"\n")),
        [b'/', b'*', ..] => (Token::Space, len_through(text, 2, b"*/")),
        [0xEF, 0xBB, 0xBF, ..] => (Token::Space, 3),
        [b'\t'..=b'\r' | b' ', ..] => (Token::Space, 1),
        [b'\'', ..] => (Token::Literal, quoted_len(text)),
        [b'x' | b'X', b'\'', ..] => (Token::Literal, 1 + quoted_len(&text[1..])),
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Token::Literal, number_len(text)),
        [b'"', ..] => (Token::DoubleQuoted, quoted_len(text)),
        [b'`', ..] => (Token::Word, quoted_len(text)),
        [b'[', ..] => (Token::Word, len_through(text, 1, b"]")),
        [b'-' | b'+', ..] => (Token::Sign, 1),
        [b'$' | b':' | b'@' | b'#', ..] => (Token::Word, parameter_len(text)),
        [first, ..] if is_in_word(first) || first == b'?' => (Token::Word, word()),
        _ => (Token::Punctuation, 1),
    })
}

/// The length up to and with the first `end` from that offset on. Inlined, its searcher would slow every token.
#[inline(never)]
fn len_through(text: &[u8], from: usize, end: &[u8]) -> usize {
    memmem::find(&text[from..], end).map_or(text.len(), |at| from + at + end.len())
}

/// A quote that is doubled does not end it.
fn quoted_len(text: &[u8]) -> usize {
    let mut len = 0;
    while text.get(len) == Some(&text[0]) {
        len = memchr::memchr(text[0], &text[len + 1..]).map_or(text.len(), |at| len + at + 2);
    }
    len
}

/// As in Tcl, a name may have colons, and end in anything at all in parentheses.
fn parameter_len(text: &[u8]) -> usize {
    let len = 1 + text[1..].iter().take_while(|&&byte| is_in_word(byte) || byte == b':').count();
    match text[len..] {
        [b'(', ..] => memchr::memchr(b')', &text[len..]).map_or(text.len(), |at| len + at + 1),
        _ => len,
    }
}

fn number_len(text: &[u8]) -> usize {
    let is_hex = matches!(text, [b'0', b'x' | b'X', ..]);
    let goes_on = |pair: &&[u8]| match **pair {
        [b'e' | b'E', b'-' | b'+'] => !is_hex,
        [_, next] => is_in_word(next) || next == b'.',
        _ => false,
    };
    1 + text.windows(2).take_while(goes_on).count()
}

/// The next token but for space, and what follows it.
fn next_token(mut text: &[u8]) -> Option<(Token, &[u8], &[u8])> {
    loop {
        let (kind, len) = token(text)?;
        let (found, rest) = text.split_at(len);
        if kind != Token::Space {
            return Some((kind, found, rest));
        }
        text = rest;
    }
}

struct Normalizer<'a> {
    rest: &'a [u8],
    previous: Option<(Token, &'a [u8])>,
    /// Whether that token ended IS DISTINCT FROM.
    is_in_comparison: bool,
    clause: Clause,
}

impl<'a> Normalizer<'a> {
    fn follows(&self, keywords: &[&str]) -> bool {
        self.previous.is_some_and(|(_, previous)| is_any(previous, keywords))
    }

    /// For the word in double quotes that has just been read.
    fn is_name(&self) -> bool {
        let is_qualified = self.follows(&["."]) || next_token(self.rest).is_some_and(|(_, next, _)| next == b".");
        let is_in_list = self.clause == Clause::Into && self.follows(&["(", ","])
            || self.clause == Clause::Set(0) && self.follows(&[","]);
        let is_announced = self.follows(&BEFORE_A_NAME) && !self.is_in_comparison;
        is_qualified || is_in_list || is_announced
    }

    fn may_be_a_bare_string(&self, word: &[u8]) -> bool {
        match self.clause {
            Clause::Arguments => true,
            Clause::Files => !is_any(word, &["database", "as", "key", "into"]),
            _ => self.follows(&["default"]) && !is_any(word, &["values"]),
        }
    }

    fn expects_value(&self) -> bool {
        match self.previous {
            Some((Token::Sign | Token::Punctuation, previous)) => previous != b")",
            _ => self.is_in_comparison || self.follows(&BEFORE_A_VALUE),
        }
    }

    fn clause_after(&self, token: &[u8]) -> Clause {
        match (self.clause, token) {
            (Clause::BeforeArguments, b"=" | b"(") | (Clause::Arguments, _) => Clause::Arguments,
            (Clause::BeforeArguments | Clause::Files, _) => self.clause,
            _ if is_any(token, &["pragma", "raise"]) => Clause::BeforeArguments,
            _ if is_any(token, &["virtual"]) && self.follows(&["create"]) => Clause::BeforeArguments,
            (Clause::Into, b")") => Clause::Other,
            (Clause::Set(depth), b"(") => Clause::Set(depth.saturating_add(1)),
            (Clause::Set(depth), b")") => Clause::Set(depth.saturating_sub(1)),
            (Clause::Set(1..), _) | (_, [_]) => self.clause,
            _ if is_any(token, &["attach", "vacuum"]) => Clause::Files,
            _ if is_any(token, &["into"]) => Clause::Into,
            _ if is_any(token, &["set"]) => Clause::Set(0),
            _ if is_any(token, &["values", "select", "with", "from", "where", "returning", "order"]) => Clause::Other,
            _ => self.clause,
        }
    }

    /// The next token as it is shown, and whether a space comes before it.
    fn next(&mut self) -> Option<(bool, &'a [u8])> {
        let (mut kind, text, rest) = next_token(self.rest)?;
        let has_space = self.previous.is_some() && text.len() + rest.len() < self.rest.len();
        self.rest = rest;
        match kind {
            Token::Word | Token::DoubleQuoted if self.may_be_a_bare_string(text) => kind = Token::Literal,
            Token::Word if is_any(text, &["null", "true", "false"]) && !self.follows(&["is", "not", "."]) => {
                kind = Token::Literal;
            }
            Token::DoubleQuoted if !self.is_name() => kind = Token::Literal,
            Token::Sign if self.expects_value() => {
                if let Some((Token::Literal, _, rest)) = next_token(rest) {
                    (kind, self.rest) = (Token::Literal, rest);
                }
            }
            _ => {}
        }
        self.clause = self.clause_after(text);
        self.is_in_comparison = is_any(text, &["from"]) && self.follows(&["distinct"]);
        self.previous = Some((kind, text));
        Some((has_space, if kind == Token::Literal { b"?" } else { text }))
    }
}

pub fn normalized(sql: &[u8]) -> impl Iterator<Item = u8> {
    let mut normalizer = Normalizer { rest: sql, previous: None, is_in_comparison: false, clause: Clause::Other };
    let tokens = iter::from_fn(move || normalizer.next());
    tokens.flat_map(|(has_space, text)| has_space.then_some(b' ').into_iter().chain(text.iter().copied()))
}

#[cfg(test)]
mod tests {
    #[track_caller]
    fn check(cases: &[(&str, &str)]) {
        for (sql, expected) in cases {
            assert_eq!(String::from_utf8(super::normalized(sql.as_bytes()).collect()).unwrap(), *expected);
        }
    }

    #[test]
    fn literals_of_every_kind_are_one() {
        let literals = [
            "7",
            "-7",
            "+ 7",
            "1.5",
            ".5",
            "5.",
            "1e-9",
            "2E+3",
            "1_000",
            "0x1e",
            "''",
            "'it''s -- /* \"'",
            "'é\n'",
            "x'00ff'",
            "X''",
            "NULL",
            "true",
            "False",
            "\"secret\"",
            "\"a\"\"b\"",
        ];
        for literal in literals {
            for (before, after) in [
                ("insert into t values (", ", 1)"),
                ("insert into t(a) select ", ", 1"),
                ("select f(a, ", ") + 1"),
                ("update t set a = ", " where b = 1"),
                ("update t set a = f(b, ", ") limit 1"),
                ("update t set a = b returning a, ", " order by 1"),
                ("delete from t where a between ", " and 1"),
                ("select a is distinct from ", " limit 1"),
                ("select a is not distinct from ", " limit 1"),
                ("pragma main.key = ", ""),
                ("pragma key(", ")"),
            ] {
                check(&[(&format!("{before}{literal}{after}"), &format!("{before}?{}", after.replace('1', "?")))]);
            }
        }
    }

    #[test]
    fn names_parameters_and_operators_stay() {
        let kept = [
            "select t1.a2, [b 'c'], `d``3`, é4, x from t1 where a is null and b is not NULL or c->>d || -e",
            "select ?, ?12, :a1, @b2, $c3 from \"t\" join \"u\" as \"v\" on \"t\".\"id\" = \"v\" . \"id\"",
            "insert into \"t\" (\"a\", \"b\") values (?, ?) on conflict do update set \"a\" = f(a, b), \"b\" = a",
            "pragma \"main\".\"user_version\"",
        ];
        check(&kept.map(|sql| (sql, sql)));
        check(&[("select a-1, a - -1, f(a)+2, 3-4, 0xe-1", "select a-?, a - ?, f(a)+?, ?-?, ?-?")]);
    }

    #[test]
    fn data_in_other_places_is_hidden() {
        check(&[
            ("\u{feff} /* user=ann */ select\r\n\t 1 -- ann's\n, 2/**/;  -- end", "select ? , ? ;"),
            ("PRAGMA key=hunter2", "PRAGMA key=?"),
            ("pragma key = [hunter 2]", "pragma key = ?"),
            ("attach \"a.db\" as \"a\" key \"hunter2\"", "attach ? as ? key ?"),
            ("attach database [/home/ann.db] as x key hunter2", "attach database ? as ? key ?"),
            ("create table t(a default ann, b default [ann])", "create table t(a default ?, b default ?)"),
            ("insert into t default values", "insert into t default values"),
            ("create virtual table v using m(user=ann)", "create virtual table v using m(?=?)"),
            ("select raise(abort, ann)", "select raise(?, ?)"),
            ("select $a::b(o'b), :c(\"), 'ann'", "select $a::b(o'b), :c(\"), ?"),
            ("vacuum into \"ann.db\"", "vacuum into ?"),
            ("vacuum main into \"ann.db\"", "vacuum ? into ?"),
            ("create table t(a, b as (\"ann\") default \"ann\")", "create table t(a, b as (?) default ?)"),
        ]);
    }

    #[test]
    fn text_that_is_cut_short_shows_no_data() {
        let sql = "select 'ann''s', x'61', \"ann\", -1e-5 /* ann */ -- ann";
        for len in 0..=sql.len() {
            let shown: Vec<u8> = super::normalized(&sql.as_bytes()[..len]).collect();
            assert!(!shown.iter().any(|byte| b"an156".contains(byte)), "{}", shown.escape_ascii());
        }
    }
}
