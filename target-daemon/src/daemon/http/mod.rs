//! `--http`: the dashboard, the metrics and the health check. Nothing here changes anything.

mod heat;
mod metrics;
mod routes;
mod viewer;

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use api::OrOff;
use axum::Router;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use shards::SocketOwners;
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, yield_now};
use tokio::time::{sleep, timeout};
use tracing::warn;

use self::viewer::Viewer;
use super::commands::COMMAND_THREAD;
use super::log::Log;
use super::status::Reporter;
use crate::cli::HTTP_PORT;
use crate::control::ControlHandle;
use crate::system::spawn;

/// Another takes the place of the oldest that has asked nothing. Failing that it waits in the
/// listener's backlog, and so takes no descriptor from hosts.
const MAX_CONNECTIONS: usize = 64;
/// Each answer asks the shards, which must not be swamped.
const MAX_ANSWERS_AT_ONCE: usize = 2;
/// For a whole connection, which carries one request.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(15);
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// vDisks are served even if another program has the default port.
pub fn listen(setting: Option<OrOff<SocketAddr>>) -> Result<Option<TcpListener>> {
    let bind = |address| {
        TcpListener::bind(address)
            .with_context(|| format!("cannot serve HTTP on {address} (see --http)"))
    };
    match setting {
        Some(given) => Option::<SocketAddr>::from(given).map(bind).transpose(),
        None => Ok(bind((Ipv4Addr::LOCALHOST, HTTP_PORT).into())
            .inspect_err(|error| warn!("{error:#}"))
            .ok()),
    }
}

pub fn start(
    listener: TcpListener,
    control: ControlHandle,
    reporter: Arc<Reporter>,
    log: Log,
) -> Result<()> {
    let heat = Arc::<heat::Heat>::default();
    let site = routes::Site::new(control.clone(), reporter.clone(), log, heat.clone());
    let router = routes::router(site.into(), listener.local_addr()?.ip().is_loopback());
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(MAX_ANSWERS_AT_ONCE)
        .thread_name(COMMAND_THREAD)
        .build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    spawn(COMMAND_THREAD, move || heat.record(&control, &reporter.latencies()))?;
    spawn(COMMAND_THREAD, move || runtime.block_on(serve(router, listener)))
}

async fn serve(router: Router, listener: tokio::net::TcpListener) {
    // The shards warn if users cannot be looked up.
    let owners = SocketOwners::open().ok();
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut silent = VecDeque::<(AbortHandle, Arc<AtomicBool>)>::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        silent.retain(|(task, has_asked)| !task.is_finished() && !has_asked.load(Relaxed));
        if seats.available_permits() == 0
            && let Some((oldest, _)) = silent.pop_front()
        {
            oldest.abort();
        }
        let seat = seats.clone().acquire_owned().await.expect("the seats are never closed");
        let has_asked = Arc::new(AtomicBool::new(false));
        let (seat, asks) = (Arc::new(seat), has_asked.clone());
        let viewer = Viewer::of(&stream, owners.as_ref());
        let router = TowerToHyperService::new(router.clone());
        let service = service_fn(move |mut request: hyper::Request<_>| {
            asks.store(true, Relaxed);
            request.extensions_mut().insert::<routes::Seat>(seat.clone());
            request.extensions_mut().insert(viewer);
            router.call(request)
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        let task = tokio::spawn(timeout(CLIENT_TIMEOUT, connection));
        silent.push_back((task.abort_handle(), has_asked));
        // A request that has arrived is read before the sockets behind it can push it out.
        yield_now().await;
    }
}
