//! One stats file's content. Bytes of a name that are not UTF-8 are replaced.

use crate::record::{FIGURES, OWNER_FIGURES, OWNER_PARTS, Record, limit_names};
use std::path::{Path, PathBuf};

pub struct Process {
    pub path: PathBuf,
    pub pid: u64,
    pub program: String,
    pub backend: String,
    pub is_running: bool,
    pub figures: Figures,
    /// The heaviest first. `None` if the file's release did not know of owners.
    pub owners: Option<Vec<Owner>>,
    /// It includes those that the file had no room to list. `None` if its release did not count them.
    pub owner_count: Option<u64>,
    /// The heaviest first.
    pub statements: Vec<Statement>,
    pub last_refusal: Option<Refusal>,
    pub uncovered: Vec<Uncovered>,
    /// It includes those that the file had no room to list. `None` if its release did not know of them.
    pub uncovered_copies: Option<u64>,
}

/// A SQLite that is not served, or that a limit does not reach.
pub struct Uncovered {
    pub module: String,
    pub reason: String,
    /// Those that are set and do not reach it, by their names in JSON.
    pub limits: Vec<&'static str>,
}

/// A connection, or something else that memory is counted for.
pub struct Owner {
    pub kind: String,
    pub name: String,
    pub figures: Figures,
}

/// Prepared statements that differ only in their literals.
pub struct Statement {
    pub copies: u64,
    pub bytes: u64,
    pub sql: String,
}

pub struct Refusal {
    pub cause: String,
    pub unix_millis: u64,
    pub request: u64,
    pub limit: u64,
    pub owner_kind: String,
    pub owner_name: String,
    /// Empty unless it was asked for.
    pub sql: String,
}

/// The numbers that the file's release had, by their names in JSON. `None` is one that could not be had.
pub struct Figures(pub Vec<(&'static str, Option<u64>)>);

impl Figures {
    pub fn find(&self, name: &str) -> Option<u64> {
        self.0.iter().find(|&&(known, _)| known == name)?.1
    }

    pub fn get(&self, name: &str) -> u64 {
        self.find(name).unwrap_or(0)
    }
}

impl Owner {
    pub fn is_open(&self) -> bool {
        self.figures.get("open") != 0
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

impl Process {
    pub fn new(path: &Path, is_running: bool, record: &Record) -> Self {
        let mut owners = Vec::new();
        for (owner, parts) in
            record.owners.iter().take_while(|owner| !owner.kind.get().is_empty()).zip(record.owner_parts)
        {
            let mut figures: Vec<_> =
                OWNER_FIGURES.into_iter().zip(owner.figures.map(|each| Some(each.get()))).collect();
            if record.has_counts() {
                figures.extend(OWNER_PARTS.into_iter().zip(parts.map(|part| part.known())));
            }
            owners.push(Owner {
                kind: text(owner.kind.get()),
                name: text(owner.name.get()),
                figures: Figures(figures),
            });
        }
        let figures = FIGURES.into_iter().zip(record.figures.map(|each| Some(each.get()))).take(record.figure_count());
        let open_connections = record.has_counts().then(|| ("open_connections", record.open_connections.known()));
        let refusal = &record.refusal;
        Self {
            path: path.into(),
            pid: record.pid.get(),
            program: text(record.program.get()),
            backend: text(record.backend.get()),
            is_running,
            figures: Figures(figures.chain(open_connections).collect()),
            owner_count: record.has_counts().then(|| record.owner_count.get()),
            statements: (record.statements.iter())
                .map(|each| Statement { copies: each.copies.get(), bytes: each.bytes.get(), sql: text(each.sql.get()) })
                .take_while(|statement| statement.copies > 0)
                .collect(),
            uncovered: (record.uncovered())
                .map(|each| Uncovered {
                    module: text(each.module),
                    reason: text(each.reason),
                    limits: limit_names(each.limits).collect(),
                })
                .collect(),
            uncovered_copies: record.has_uncovered().then(|| record.uncovered_copies.get()),
            owners: record.has_owners().then_some(owners),
            last_refusal: (!refusal.cause.get().is_empty()).then(|| Refusal {
                cause: text(refusal.cause.get()),
                unix_millis: refusal.unix_millis.get(),
                request: refusal.request.get(),
                limit: refusal.limit.get(),
                owner_kind: text(refusal.owner_kind.get()),
                owner_name: text(refusal.owner_name.get()),
                sql: text(refusal.sql.get()),
            }),
        }
    }

    pub fn file(&self) -> String {
        self.path.to_string_lossy().into()
    }
}
