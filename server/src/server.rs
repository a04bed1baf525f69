//! Listens. One thread serves every connection, and each request for a database works on a thread of its own.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::time::{sleep, timeout};

use crate::gate::{Gate, secret};
use crate::routes::{Backend, PATIENCE, Router};

const LONGEST_HEAD: usize = 1 << 14;
const TICK: Duration = Duration::from_millis(100);
/// That of a program's main thread.
const STACK_BYTES: usize = 1 << 23;

pub struct Server {
    /// With the token.
    pub url: String,
    gate: Gate,
    listener: TcpListener,
    runtime: Runtime,
}

impl Server {
    /// Listens on the loopback interface. Port 0 is any that is free.
    pub fn start(port: u16) -> Result<Self, String> {
        let cannot = |error: std::io::Error| format!("cannot listen on port {port}: {error}");
        let runtime =
            Builder::new_current_thread().enable_all().thread_stack_size(STACK_BYTES).build().map_err(cannot)?;
        let listener = runtime.block_on(TcpListener::bind((Ipv4Addr::LOCALHOST, port))).map_err(cannot)?;
        let (port, token) = (listener.local_addr().map_err(cannot)?.port(), secret()?);
        Ok(Self {
            url: format!("http://127.0.0.1:{port}/?token={token}"),
            gate: Gate { port, token },
            listener,
            runtime,
        })
    }

    /// Answers requests of up to `most_bytes` until `should_stop`. Then cancels those under way, and waits for them.
    pub fn serve(self, backend: Arc<dyn Backend>, most_bytes: u64, should_stop: impl Fn() -> bool) {
        let router = Arc::new(Router { gate: self.gate, most_bytes, backend, queues: Arc::default() });
        self.runtime.block_on(async {
            while !should_stop() {
                match timeout(TICK, self.listener.accept()).await {
                    Ok(Ok((stream, _))) => drop(tokio::spawn(converse(stream, router.clone()))),
                    // Out of file descriptors, most likely, until idle connections time out.
                    Ok(Err(_)) => sleep(TICK).await,
                    Err(_) => {}
                }
            }
        });
    }
}

async fn converse(stream: TcpStream, router: Arc<Router>) {
    let service = service_fn(async |request| Ok::<_, Infallible>(router.respond(request).await));
    let mut http = http1::Builder::new();
    // Clients may take the end of the connection for the end of the response.
    http.keep_alive(false).title_case_headers(true);
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(LONGEST_HEAD);
    // There is no one to tell if the client has gone.
    _ = http.serve_connection(TokioIo::new(stream), service).await;
}
