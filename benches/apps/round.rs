//! One round: an application runs under every contender at once, and only one of them works at a time.
//!
//! They take short turns, so a slow spell of the machine slows all alike. A server's turn is a few requests, and any
//! other program is stopped between its turns.

use crate::catalog::{Application, DATABASE, Work};
use crate::http;
use crate::process::{self, Process};
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, BufRead, BufReader, PipeWriter, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const TURN: Duration = Duration::from_millis(50);
const REQUESTS_IN_A_TURN: usize = 20;
const POLL: Duration = Duration::from_millis(2);
/// What the shell prints at the end of its script.
const DONE: &str = "done\n";

/// What an application runs on.
pub struct Contender {
    pub name: &'static str,
    /// The words in front of the application's command.
    pub wrapper: Vec<String>,
    /// The library that the wrapper preloads.
    pub library: Option<&'static str>,
}

/// One contender's run.
pub struct Sample {
    pub cpu_seconds: f64,
    /// The length of its turns.
    pub wall_seconds: f64,
    pub peak_mib: f64,
    /// `None` for a program that exits when it is done.
    pub idle_mib: Option<f64>,
    /// A hash of its answers and of what it has written.
    result: u64,
}

struct Entrant<'a> {
    contender: &'a Contender,
    work: &'a Work,
    folder: PathBuf,
    process: Process,
    input: Option<PipeWriter>,
    is_done: bool,
    has_shown_library: bool,
    worked: Duration,
    answers: u64,
    /// Waits out the idle time, and returns the peak and what is resident then.
    memory: Option<JoinHandle<[f64; 2]>>,
}

impl<'a> Entrant<'a> {
    fn start(application: &'a Application, contender: &'a Contender, folder: PathBuf) -> io::Result<Self> {
        fs::create_dir(&folder)?;
        let original = folder.with_file_name(DATABASE);
        if original.exists() {
            fs::copy(original, folder.join(DATABASE))?;
            // Otherwise the application's first commit would write all of it.
            File::open(folder.join(DATABASE))?.sync_all()?;
        }
        let mut command = kit::clean_command("env");
        let (reader, mut input) = io::pipe()?;
        command.args(&contender.wrapper).args(&application.command).current_dir(&folder).stdin(reader);
        command.stdout(File::create(folder.join("stdout"))?).stderr(File::create(folder.join("stderr"))?);
        let mut process = Process::start(&mut command);
        if let Work::Server { .. } = application.work {
            while UnixStream::connect(folder.join("socket")).is_err() && !process.has_exited() {
                thread::sleep(POLL);
            }
        } else {
            process.signal(libc::SIGSTOP);
        }
        if let Work::Shell(script) = &application.work {
            write!(input, "{script}.print {DONE}")?;
        }
        Ok(Self {
            contender,
            work: &application.work,
            folder,
            process,
            input: Some(input),
            is_done: false,
            has_shown_library: contender.library.is_none(),
            worked: Duration::ZERO,
            answers: 0,
            memory: None,
        })
    }

    fn printed(&self, stream: &str) -> String {
        fs::read_to_string(self.folder.join(stream)).expect("it prints text")
    }

    fn require(&self, holds: bool, what: &str) {
        assert!(holds, "{}: {what}\n{}", self.contender.name, self.printed("stderr"));
    }

    fn take_turn(&mut self, turn: usize, idle: Duration) {
        let start = Instant::now();
        if let Work::Server { requests, .. } = self.work {
            let is_running = !self.process.has_exited();
            self.require(is_running, "the server has exited");
            let mut turns = requests.chunks(REQUESTS_IN_A_TURN).skip(turn);
            let answers = http::load(&self.folder.join("socket"), turns.next().expect("it is not done"));
            (self.answers, self.is_done) = (self.answers.wrapping_add(answers), turns.len() == 0);
            self.look_for_library();
        } else {
            self.process.signal(libc::SIGCONT);
            while !self.is_done && start.elapsed() < TURN {
                thread::sleep(POLL);
                self.look_for_library();
                self.is_done = self.process.has_exited() || self.printed("stdout").ends_with(DONE);
            }
            if !self.is_done {
                self.process.signal(libc::SIGSTOP);
            }
        }
        self.worked += start.elapsed();
        if self.is_done && !self.process.has_exited() {
            let id = self.process.id();
            self.memory = Some(thread::spawn(move || {
                thread::sleep(idle);
                ["VmHWM", "VmRSS"].map(|field| process::largest_mib(id, field))
            }));
        }
    }

    fn look_for_library(&mut self) {
        if !self.has_shown_library {
            self.has_shown_library = self.contender.library.is_some_and(|library| self.process.has_loaded(library));
        }
    }

    fn finish(mut self) -> io::Result<Sample> {
        let memory = self.memory.take().map(|sleeper| sleeper.join().expect("the program is still running"));
        self.input = None;
        if let Work::Server { .. } = self.work {
            self.process.signal(libc::SIGINT);
        }
        let usage = self.process.wait();
        self.require(usage.has_succeeded, "it failed");
        self.require(self.has_shown_library, "its library was not loaded");
        let wants_report = self.contender.wrapper.iter().any(|word| word == "--stats");
        self.require(wants_report == self.printed("stderr").contains("sqalloc: active"), "sqalloc was not active");

        let (mut hasher, database) = (DefaultHasher::new(), self.folder.join(DATABASE));
        if let Work::Server { written, .. } = self.work {
            hasher.write_u64(self.answers);
            hasher.write(kit::succeed(Command::new("sqlite3").arg(database).arg(written)).as_bytes());
        } else {
            hasher.write(self.printed("stdout").as_bytes());
            hash_file(&database, &mut hasher)?;
        }
        fs::remove_dir_all(&self.folder)?;
        Ok(Sample {
            cpu_seconds: usage.cpu_seconds,
            wall_seconds: self.worked.as_secs_f64(),
            peak_mib: memory.map_or(usage.peak_mib, |[peak, _]| peak),
            idle_mib: memory.map(|[_, idle]| idle),
            result: hasher.finish(),
        })
    }
}

/// A part at a time, since the benchmark's own peak would hide a smaller one of its children's.
fn hash_file(path: &Path, hasher: &mut impl Hasher) -> io::Result<()> {
    let mut reader = BufReader::with_capacity(1 << 16, File::open(path)?);
    while let part @ [_, ..] = reader.fill_buf()? {
        hasher.write(part);
        let len = part.len();
        reader.consume(len);
    }
    Ok(())
}

/// Returns a sample for each contender, having checked that all results agree. The input is in `folder`.
pub fn run(application: &Application, folder: &Path, contenders: &[Contender], idle: Duration) -> Vec<Sample> {
    let start = |(index, contender): (usize, _)| Entrant::start(application, contender, folder.join(index.to_string()));
    let entrants: io::Result<Vec<Entrant>> = contenders.iter().enumerate().map(start).collect();
    let mut entrants = entrants.expect("the folder is writable");
    let mut order: Vec<usize> = (0..entrants.len()).collect();
    for turn in 0.. {
        order.retain(|&index| !entrants[index].is_done);
        if order.is_empty() {
            break;
        }
        // So that none always follows the same one.
        fastrand::shuffle(&mut order);
        order.iter().for_each(|&index| entrants[index].take_turn(turn, idle));
    }
    let samples: Vec<Sample> = entrants.into_iter().map(|each| each.finish().expect("its files are there")).collect();
    for (sample, contender) in samples.iter().zip(contenders) {
        assert_eq!(sample.result, samples[0].result, "the results of {} differ from stock's", contender.name);
    }
    samples
}
