//! The clients of a server that listens on a Unix socket.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

const CLIENTS: usize = 4;

/// The body of the answer to a request such as `GET /`, which must succeed.
fn ask(socket: &Path, request: &str) -> kit::Json {
    let mut answer = String::new();
    let exchange = UnixStream::connect(socket).and_then(|mut stream| {
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        stream.write_all(format!("{request} HTTP/1.0\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut answer)
    });
    exchange.unwrap_or_else(|error| panic!("{request}: {error}"));
    let body = answer.split_once("\r\n\r\n").filter(|(head, _)| head.split(' ').nth(1) == Some("200"));
    body.and_then(|(_, body)| body.parse().ok()).unwrap_or_else(|| panic!("{request}: {answer}"))
}

/// Has several clients make the requests, and returns a hash of the answers that does not depend on their order.
pub fn load(socket: &Path, requests: &[String]) -> u64 {
    let next = AtomicUsize::new(0);
    let client = || {
        let mut sum = 0;
        while let Some(request) = requests.get(next.fetch_add(1, Relaxed)) {
            let mut body = ask(socket, request);
            // datasette says how long it took.
            body.as_object_mut().map(|fields| fields.remove("query_ms"));
            let mut hasher = DefaultHasher::new();
            (request, body.to_string()).hash(&mut hasher);
            sum = hasher.finish().wrapping_add(sum);
        }
        sum
    };
    thread::scope(|scope| {
        let clients = [(); CLIENTS].map(|()| scope.spawn(client));
        clients.into_iter().map(|client| client.join().expect("every request succeeds")).fold(0, u64::wrapping_add)
    })
}
