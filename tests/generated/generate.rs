//! Makes a program from a seed.

use crate::program::{BUDGETS, KIB, Program, Settings, Step};
use fastrand::Rng;

const PAGE_SIZES: [u64; 10] = [512, 1024, 2048, 4096, 4096, 4096, 8192, 16384, 32768, 65536];
const CACHE_KIB: [u64; 6] = [200, 300, 500, 500, 1000, 2000];
/// What SQLite gives a cache that no PRAGMA reaches.
const DEFAULT_CACHE: u64 = 2000 * KIB;
/// The most that a row takes of a file, at any page size.
const ROW_BYTES: u64 = 512;
const TABLE: &str = "t(id INTEGER PRIMARY KEY, body, n)";
const LARGE_ROWS: u64 = 18_000;
const OWN_ROWS: u64 = 7000;
const INBOX_ROWS: u64 = 4000;
/// As in `steps.c`.
const CHILDREN: u64 = 4;

/// The slots after those of the lasting connections: an in-memory database, and connections that last for one step.
const IN_MEMORY: usize = 6;
const VISITOR: usize = 7;
const MOST_VISITORS: usize = 12;

/// It has a file of its own, and attaches `large`, which nobody changes, and `inbox`, which all do.
#[derive(Clone, Copy)]
struct Connection {
    slot: usize,
    cache: u64,
    page_size: u64,
    journal: &'static str,
    shares_cache: bool,
}

struct Generator {
    dice: Rng,
    connections: Vec<Connection>,
    /// Of the files that all attach.
    page_size: u64,
}

/// Makes the actions of one connection, which touch nothing that another can change.
type Work = fn(&mut Generator, Connection) -> String;
type Scene = fn(&mut Generator, Connection) -> Step;

const WORK: [(&str, Work); 19] = [
    ("scan", |_, on| sql(on.slot, &sum_of("large.t", 1, LARGE_ROWS))),
    ("rescan what fits", Generator::rescan_what_fits),
    ("rescan more than fits", Generator::rescan_more_than_fits),
    ("look up what fits", |generator, on| generator.look_up(on, rows_that_fit(on))),
    ("look up anywhere", |generator, on| generator.look_up(on, LARGE_ROWS)),
    ("append", Generator::append),
    ("insert into an index", Generator::insert_into_an_index),
    ("update what was read", Generator::update_what_was_read),
    ("temporary table", Generator::temporary_table),
    ("indexed temporary table", Generator::indexed_temporary_table),
    ("drop temporary tables", |_, on| sql(on.slot, "DROP TABLE IF EXISTS temp.t; DROP TABLE IF EXISTS temp.keyed")),
    ("distinct", Generator::distinct),
    ("sort", Generator::sort),
    ("large value", |generator, on| sql(on.slot, &generator.large_value())),
    ("commit", |_, on| format!("{0} commit | {0} sql SELECT max(id) FROM main.t", on.slot)),
    ("roll back", |_, on| format!("{0} rollback | {0} sql SELECT max(id) FROM main.t", on.slot)),
    ("shrink memory", |_, on| sql(on.slot, "PRAGMA shrink_memory")),
    ("vacuum", |_, on| format!("{0} commit | {0} sql VACUUM; {1}", on.slot, sum_of("main.t", 1, OWN_ROWS))),
    ("back up", |_, on| format!("{0} commit | {0} backup copy{0}.db | {0} remove copy{0}.db", on.slot)),
];

const SCENES: [(&str, Scene); 11] = [
    ("small change with a reader", Generator::small_change_with_a_reader),
    ("large value beside changes", Generator::large_value_beside_changes),
    ("come to rest", Generator::come_to_rest),
    ("reopen", |generator, on| step("do", &[format!("{} close", on.slot), generator.open(on)], on.cache)),
    ("in-memory database", Generator::fill_memory),
    ("scan once", Generator::scan_once),
    ("append once", Generator::append_once),
    ("threads", Generator::threads),
    ("crowd", Generator::crowd),
    ("fork", |generator, on| step("fork", &[generator.visit(VISITOR, on)], CHILDREN * on.cache)),
    ("fork beside a reader", Generator::fork_beside_a_reader),
];

pub fn kinds() -> impl Iterator<Item = &'static str> {
    WORK.iter().map(|(kind, _)| *kind).chain(SCENES.iter().map(|(kind, _)| *kind))
}

pub fn generate(seed: u64) -> Program {
    let mut generator = Generator::new(seed);
    let mut program = Program { settings: generator.settings(), ..Program::default() };
    program.sharers = generator.connections.iter().filter(|one| one.shares_cache).map(|one| one.slot).collect();
    if program.settings.budget_limit > 0 {
        for slot in 0..generator.connections.len() {
            // Some stay outside.
            if let Some(budget) = program.budgets.get_mut(generator.dice.usize(..=BUDGETS)) {
                budget.push(slot);
            }
        }
    }
    program.setup = generator.setup(&program);

    // With only some of the kinds, those that remain meet each other more often.
    let mut kinds: Vec<_> = kinds().collect();
    generator.dice.shuffle(&mut kinds);
    kinds.truncate(generator.dice.usize(5..=14));
    // One shows whether a cache has its share, and the other borrows.
    kinds.extend(["rescan what fits", "rescan more than fits"]);
    for _ in 0..generator.dice.usize(16..=28) {
        if program.settings.by_calls && generator.one_in(6) {
            program.steps.push(resize(generator.pick(&[0, 30, 60, 100, 100, 100, 200])));
        }
        let kind = generator.pick(&kinds);
        program.steps.push(Step { kind, ..generator.step_of(kind) });
    }
    for kind in ["come to rest", "rescan more than fits"] {
        program.steps.push(Step { kind, ..generator.step_of(kind) });
    }
    program.steps.extend(program.settings.by_calls.then(|| resize(30)));
    program
}

fn step(mode: &str, actions: &[String], refill: u64) -> Step {
    Step { line: format!("{mode}: {}", actions.join(" | ")), refill: Some(refill), ..Step::default() }
}

fn resize(percent: u64) -> Step {
    Step { kind: "resize", resize: Some(percent), ..step("do", &[format!("0 resize {percent}")], 0) }
}

fn sql(slot: usize, text: &str) -> String {
    format!("{slot} sql {text}")
}

fn series(count: u64) -> String {
    format!("WITH RECURSIVE s(i) AS (SELECT 1 UNION ALL SELECT i+1 FROM s LIMIT {count})")
}

fn add_rows(table: &str, count: u64) -> String {
    format!("{} INSERT INTO {table} SELECT NULL, zeroblob(400), i FROM s", series(count))
}

fn sum_of(table: &str, first: u64, count: u64) -> String {
    format!("SELECT sum(id * n) FROM {table} WHERE id BETWEEN {first} AND {}", first + count - 1)
}

/// Wide keys in no order.
fn keys(count: u64, salt: u64) -> String {
    format!("{} SELECT (i + {salt}) * 2654435761 % 4294967296 || zeroblob(300) AS k FROM s", series(count))
}

fn rows_that_fit(on: Connection) -> u64 {
    on.cache * 2 / 3 / ROW_BYTES
}

/// What a connection's work may refill.
fn refill(kind: &str, on: Connection) -> u64 {
    on.cache + if matches!(kind, "distinct" | "back up" | "vacuum") { DEFAULT_CACHE } else { 0 }
}

fn open_file(slot: usize, name: &str, cache: u64) -> String {
    format!("{slot} open {name} | {slot} sql PRAGMA synchronous=OFF; PRAGMA cache_size=-{}", cache / KIB)
}

impl Generator {
    fn new(seed: u64) -> Self {
        let mut generator = Self { dice: Rng::with_seed(seed), connections: Vec::new(), page_size: 0 };
        generator.page_size = generator.pick(&PAGE_SIZES);
        let sharers = generator.pick(&[0, 0, 0, 2, 3]);
        let (usual_cache, caches_differ) = (generator.pick(&CACHE_KIB), generator.one_in(2));
        for slot in 0..generator.dice.usize(2..=5) {
            let shares_cache = slot < sharers;
            let page_size = if generator.one_in(3) { generator.pick(&PAGE_SIZES) } else { generator.page_size };
            // A shared cache has one size.
            let (kib, largest_page) = if shares_cache {
                (usual_cache, generator.page_size)
            } else {
                (
                    if caches_differ { generator.pick(&CACHE_KIB) } else { usual_cache },
                    page_size.max(generator.page_size),
                )
            };
            let cache = (kib * KIB).max(16 * largest_page);
            let page_size = page_size.min(1 << (cache / 16).ilog2());
            let journal = generator.pick(&["DELETE", "TRUNCATE", "WAL", "WAL"]);
            generator.connections.push(Connection { slot, cache, page_size, journal, shares_cache });
        }
        generator
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.dice.usize(..choices.len())]
    }

    fn one_in(&mut self, count: u32) -> bool {
        self.dice.u32(..count) == 0
    }

    fn settings(&mut self) -> Settings {
        Settings {
            cache_size: self.pick(&[0, 100, 100, 100, 130, 200, 400, 1000]),
            soft_limit: self.pick(&[0, 0, 0, 0, 100, 150]),
            hard_limit: self.pick(&[0, 0, 100, 100, 100, 150]),
            connection_limit: self.pick(&[0, 0, 0, 100, 100, 150]),
            budget_limit: self.pick(&[0, 0, 0, 0, 100, 150]),
            by_calls: self.one_in(4),
            wraps_sqlites_cache: self.one_in(8),
        }
    }

    fn setup(&mut self, program: &Program) -> Vec<Step> {
        let mut lines = Vec::new();
        for (number, slots) in program.budgets.iter().enumerate() {
            lines.extend(slots.iter().map(|slot| format!("{slot} budget {number}")));
        }
        let inbox_journal = self.pick(&["DELETE", "DELETE", "DELETE", "WAL"]);
        let own = self.connections.iter().map(|one| (format!("own{}", one.slot), one.page_size, "DELETE", OWN_ROWS));
        let common = [("large", "DELETE", LARGE_ROWS), ("inbox", inbox_journal, INBOX_ROWS)];
        let common = common.map(|(name, journal, rows)| (name.to_owned(), self.page_size, journal, rows));
        for (name, page_size, journal, rows) in own.chain(common) {
            let tables = format!("CREATE TABLE {TABLE}; CREATE TABLE keyed(k); CREATE INDEX by_key ON keyed(k)");
            let (open, fill) = (format!("{VISITOR} open {name}.db"), add_rows("t", rows));
            let pragmas = format!("PRAGMA page_size={page_size}; PRAGMA synchronous=OFF; PRAGMA cache_size=16");
            let make = sql(VISITOR, &format!("{pragmas}; {tables}; {fill}; PRAGMA journal_mode={journal}"));
            lines.push(format!("{open} | {make} | {VISITOR} close"));
        }
        lines.extend(self.connections.iter().map(|&one| self.open(one)));

        // Otherwise the sizes come late, when connections are open already.
        let first = (program.settings.by_calls && !self.one_in(3)).then(|| resize(100));
        let rest = lines.into_iter().map(|line| Step { kind: "setup", ..step("do", &[line], 256 * KIB) });
        first.into_iter().chain(rest).collect()
    }

    fn open(&self, on: Connection) -> String {
        let Connection { slot, journal, .. } = on;
        let mode = if on.shares_cache { "shared" } else { "private" };
        // With a checkpoint at each commit, none falls into another step than on stock.
        let mut text = format!("PRAGMA journal_mode={journal}; PRAGMA wal_autocheckpoint=1");
        for name in ["large", "inbox"] {
            text += &format!("; ATTACH 'file:{name}.db?cache={mode}' AS {name}; PRAGMA {name}.synchronous=OFF");
            text += &format!("; PRAGMA {name}.cache_size=-{}", on.cache / KIB);
        }
        format!("{} | {}", open_file(slot, &format!("own{slot}.db"), on.cache), sql(slot, &text))
    }

    fn step_of(&mut self, kind: &str) -> Step {
        let on = self.pick(&self.connections.clone());
        match WORK.iter().find(|(name, _)| *name == kind) {
            Some((_, work)) => step("do", &[work(self, on)], refill(kind, on)),
            None => SCENES.iter().find(|(name, _)| *name == kind).expect("a kind is work or a scene").1(self, on),
        }
    }

    fn table(&mut self) -> (&'static str, u64) {
        self.pick(&[("large.t", LARGE_ROWS), ("large.t", LARGE_ROWS), ("main.t", OWN_ROWS)])
    }

    fn rescan_what_fits(&mut self, on: Connection) -> String {
        let ((table, rows), count) = (self.table(), rows_that_fit(on));
        format!("{} repeat 12 {}", on.slot, sum_of(table, self.dice.u64(1..=rows - count), count))
    }

    fn rescan_more_than_fits(&mut self, on: Connection) -> String {
        let (table, rows) = self.table();
        format!("{} repeat 4 {}", on.slot, sum_of(table, 1, self.dice.u64(rows / 3..=rows)))
    }

    fn look_up(&mut self, on: Connection, among: u64) -> String {
        let first = self.dice.u64(1..=LARGE_ROWS - among + 1);
        // Large pages take longer to read.
        let times = self.dice.u64(1000..2000) / (self.page_size / 16384).max(1);
        format!("{} repeat {times} SELECT n FROM large.t WHERE id = {first} + ?1 % {among}", on.slot)
    }

    fn append(&mut self, on: Connection) -> String {
        let rows = self.pick(&[300, 3000, 9000]);
        let end = if self.one_in(3) { format!(" | {} commit", on.slot) } else { String::new() };
        format!("{0} begin | {0} sql {1}{end}", on.slot, add_rows("main.t", rows))
    }

    fn some_keys(&mut self, counts: &[u64], page_size: u64) -> String {
        keys(self.pick(counts) / (page_size / 8192).max(1), self.dice.u64(..1_000_000))
    }

    fn insert_into_an_index(&mut self, on: Connection) -> String {
        let keys = self.some_keys(&[500, 2000, 4000], on.page_size);
        format!("{0} begin | {0} sql INSERT INTO main.keyed {keys}; SELECT count(*) FROM main.keyed", on.slot)
    }

    fn update_what_was_read(&mut self, on: Connection) -> String {
        let rows = self.pick(&[OWN_ROWS / 2, OWN_ROWS, 2 * OWN_ROWS]);
        let (read, update) = (sum_of("main.t", 1, rows), format!("UPDATE main.t SET n = n + 1 WHERE id <= {rows}"));
        format!("{0} repeat 4 {read} | {0} begin | {0} sql {update}", on.slot)
    }

    fn temporary_table(&mut self, on: Connection) -> String {
        let make = format!("PRAGMA temp.cache_size=-{}; CREATE TEMP TABLE IF NOT EXISTS {TABLE}", on.cache / KIB);
        let (fill, read) = (add_rows("temp.t", self.pick(&[300, 3000, 9000])), sum_of("temp.t", 1, LARGE_ROWS));
        format!("{0} sql {make}; {fill} | {0} repeat {1} {read}", on.slot, self.pick(&[0, 1, 3]))
    }

    fn indexed_temporary_table(&mut self, on: Connection) -> String {
        let make =
            format!("PRAGMA temp.cache_size=-{}; CREATE TEMP TABLE IF NOT EXISTS keyed(k UNIQUE)", on.cache / KIB);
        let keys = self.some_keys(&[500, 2000, 4000], 4096);
        sql(on.slot, &format!("{make}; INSERT OR IGNORE INTO temp.keyed {keys}; SELECT count(*) FROM temp.keyed"))
    }

    fn distinct(&mut self, on: Connection) -> String {
        sql(on.slot, &format!("SELECT count(DISTINCT k) FROM ({})", self.some_keys(&[1000, 4500, 9000], 4096)))
    }

    fn sort(&mut self, on: Connection) -> String {
        let rows = self.pick(&[1000, 4000, 9000]);
        sql(on.slot, &format!("SELECT id, body FROM large.t WHERE id <= {rows} ORDER BY n * 7919 % 10007, id"))
    }

    fn large_value(&mut self) -> String {
        format!("SELECT length(randomblob({}))", self.pick(&[300, 1000, 3000, 6000]) * KIB)
    }

    /// A transaction that spills takes the file's lock early, and the reader gets `SQLITE_BUSY`.
    fn small_change_with_a_reader(&mut self, on: Connection) -> Step {
        let rows = (on.cache / 3 / ROW_BYTES).min(INBOX_ROWS);
        let first = self.dice.u64(1..=INBOX_ROWS - rows + 1);
        let update = format!("UPDATE inbox.t SET n = n + 1 WHERE id BETWEEN {first} AND {}", first + rows - 1);
        let change = format!("{0} commit | {0} begin | {0} sql {update}", on.slot);
        // Within a shared cache, the table's lock would keep the reader out.
        let can_read = |other: &&Connection| other.slot != on.slot && !(other.shares_cache && on.shares_cache);
        let read = match self.connections.iter().find(can_read) {
            Some(other) => format!("{0} commit | {0} sql {1}", other.slot, sum_of("inbox.t", first, rows)),
            None => format!("{VISITOR} open inbox.db | {VISITOR} sql {} | {VISITOR} close", sum_of("t", first, rows)),
        };
        step("do", &[change, read, format!("{} commit", on.slot)], 2 * on.cache)
    }

    /// The value sets the program's peak, so that it needs the room which the changed pages may have borrowed.
    fn large_value_beside_changes(&mut self, on: Connection) -> Step {
        let grow = sql(on.slot, &add_rows("main.t", OWN_ROWS));
        let (change, asker) = (self.update_what_was_read(on), self.pick(&self.connections.clone()));
        let value = sql(asker.slot, &format!("SELECT length(randomblob({}))", self.pick(&[4000, 8000]) * KIB));
        step("do", &[grow, change, value], on.cache)
    }

    /// Leaves no changed page, so that the bounds on memory must hold. A new `temp_store` closes the temporary database.
    fn come_to_rest(&mut self, _: Connection) -> Step {
        let rest = |on: &Connection| {
            format!("{0} commit | {0} sql PRAGMA temp_store=FILE; PRAGMA temp_store=DEFAULT", on.slot)
        };
        let actions: Vec<_> = self.connections.iter().map(rest).collect();
        step("do", &actions, self.connections.iter().map(|on| on.cache).sum())
    }

    fn fill_memory(&mut self, _: Connection) -> Step {
        let fill = add_rows("t", self.pick(&[200, 2000, 8000]));
        let fill = sql(IN_MEMORY, &format!("CREATE TABLE {TABLE}; {fill}; {}", sum_of("t", 1, LARGE_ROWS)));
        step("do", &[format!("{IN_MEMORY} close | {IN_MEMORY} open :memory:"), fill], 0)
    }

    fn scan_once(&mut self, like: Connection) -> Step {
        let (open, scan) = (open_file(VISITOR, "large.db", like.cache), sql(VISITOR, &sum_of("t", 1, LARGE_ROWS)));
        step("do", &[open, scan, format!("{VISITOR} gauge | {VISITOR} close")], like.cache)
    }

    fn append_once(&mut self, like: Connection) -> Step {
        let fill = sql(VISITOR, &format!("CREATE TABLE {TABLE}; {}", add_rows("t", LARGE_ROWS / 2)));
        let end = format!("{VISITOR} gauge | {VISITOR} close | {VISITOR} remove log.db");
        step("do", &[open_file(VISITOR, "log.db", like.cache), fill, end], like.cache)
    }

    fn threads(&mut self, _: Connection) -> Step {
        let (mut actions, mut refills) = (Vec::new(), 0);
        for on in self.connections.clone() {
            let (kind, work) = self.pick(&WORK);
            actions.push(work(self, on));
            refills += refill(kind, on);
        }
        // Room may change hands more than once while they run.
        let step = step("threads", &actions, 4 * refills);
        let has_own_caches = self.connections.iter().all(|one| !one.shares_cache);
        Step { refill: step.refill.filter(|_| has_own_caches), ..step }
    }

    /// A new connection needs a cache and a large block, several times over.
    fn visit(&mut self, slot: usize, like: Connection) -> String {
        let (read, value) = (sum_of("t", 1, rows_that_fit(like)), self.pick(&[100, 500, 1500]) * KIB);
        let work = format!("{slot} repeat 6 {read}; SELECT length(zeroblob({value}) || 'x')");
        format!("{} | {work} | {slot} close", open_file(slot, "large.db", like.cache))
    }

    /// More threads than cores, so that some are preempted while they take or give room.
    fn crowd(&mut self, like: Connection) -> Step {
        let slots = VISITOR..VISITOR + self.dice.usize(4..=MOST_VISITORS);
        let visits: Vec<_> = slots.map(|slot| self.visit(slot, like)).collect();
        step("threads", &visits, 2 * visits.len() as u64 * like.cache)
    }

    fn fork_beside_a_reader(&mut self, on: Connection) -> Step {
        let read = sql(on.slot, "SELECT count(*) FROM large.t");
        step("fork beside", &[read, self.visit(VISITOR, on)], CHILDREN * on.cache)
    }
}
