//! What each path answers.

use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use api::{Health, LatencySource};
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get};
use axum::{Extension, Router};
use derive_new::new;
use node::shard::Freshness;
use serde_json::{Value, json};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;

use super::viewer::Viewer;
use super::{heat, metrics};
use crate::control::ControlHandle;
use crate::daemon::log::Log;
use crate::daemon::status::Reporter;
use crate::system::unix_time;

/// A connection's place among those that are served at once.
pub type Seat = Arc<OwnedSemaphorePermit>;

/// Only the page's own script and style run, and they reach only this server.
const CONTENT_POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";

pub fn router(site: Arc<Site>, is_on_loopback: bool) -> Router {
    let file = |kind, text: &'static str| get(async move || response(StatusCode::OK, kind, text));
    Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("dashboard/index.html")))
        .route("/dashboard.css", file("text/css", include_str!("dashboard/dashboard.css")))
        .route("/dashboard.js", file("text/javascript", include_str!("dashboard/dashboard.js")))
        .route("/metrics", blocking(|site, viewer, _| site.metrics(viewer)))
        .route("/health", blocking(|site, viewer, _| Ok(site.health(viewer))))
        .route("/api/v1/overview", blocking(|site, viewer, _| Ok(site.overview(viewer))))
        .route("/api/v1/hist", blocking(|site, _, query| site.hist(query)))
        .fallback(async || refusal(StatusCode::NOT_FOUND, "try /, /metrics or /health"))
        .layer(middleware::from_fn_with_state(is_on_loopback, guard))
        .with_state(site)
}

async fn guard(State(is_on_loopback): State<bool>, mut request: Request, next: Next) -> Response {
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return refusal(StatusCode::METHOD_NOT_ALLOWED, "everything here is read-only");
    }
    // Otherwise any web page could read this through a name of its own that points to loopback.
    if !names_no_other_site(request.headers()) {
        if is_on_loopback {
            let words = "on loopback, ask for localhost or an IP address";
            return refusal(StatusCode::FORBIDDEN, words);
        }
        request.extensions_mut().insert(Viewer::Stranger);
    }
    next.run(request).await
}

/// For an answer that waits for the daemon. It is given the query.
fn blocking(answer: fn(&Site, Viewer, &str) -> Result<Response>) -> MethodRouter<Arc<Site>> {
    get(
        async move |site: State<Arc<Site>>,
                    seat: Extension<Seat>,
                    viewer: Extension<Viewer>,
                    uri: Uri| {
            // An answer keeps the seat even if its client leaves, so that none pile up.
            let work = move || (answer(&site, *viewer, uri.query().unwrap_or_default()), seat).0;
            match spawn_blocking(work).await {
                Ok(Ok(response)) => response,
                Ok(Err(error)) => refusal(StatusCode::INTERNAL_SERVER_ERROR, &format!("{error:#}")),
                Err(_) => refusal(StatusCode::INTERNAL_SERVER_ERROR, "the daemon's log says why"),
            }
        },
    )
}

/// What the routes read.
#[derive(new)]
pub struct Site {
    control: ControlHandle,
    reporter: Arc<Reporter>,
    log: Log,
    heat: Arc<heat::Heat>,
}

impl Site {
    fn metrics(&self, viewer: Viewer) -> Result<Response> {
        let status = viewer.screen(self.reporter.own_status(Freshness::Recent));
        let text = metrics::render(&status, &self.control, &self.reporter.latencies(), viewer)?;
        Ok(response(StatusCode::OK, metrics::CONTENT_TYPE, text))
    }

    /// A degraded pool still serves every request.
    fn health(&self, viewer: Viewer) -> Response {
        let status = viewer.screen(self.reporter.own_status(Freshness::Recent));
        let serves = status.health <= Health::Degraded;
        let code = if serves { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        json_response(code, &json!({"health": status.health, "problems": status.problems}))
    }

    /// Anybody who reaches the port may ask, so reservation keys stay out.
    fn overview(&self, viewer: Viewer) -> Response {
        let status = viewer.screen(self.reporter.status(Freshness::Recent));
        let vdisks = status.vdisks.iter().map(|it| {
            json!({
                "name": it.name, "node": it.node, "state": it.state, "size_bytes": it.size_bytes,
                "used_bytes": it.used_bytes, "replicas": it.replicas, "degraded_groups": it.degraded_groups, "io": it.io,
            })
        });
        let hosts = status.hosts().map(|(image, it)| {
            json!({"name": viewer.name_of(it), "vdisk": image, "protocol": it.protocol, "address": it.address})
        });
        let overview = json!({
            "health": status.health, "problems": status.problems, "version": status.version,
            "unix_seconds": unix_time(), "uptime_seconds": status.uptime_seconds, "policy": status.policy, "probes": status.probes,
            "node": status.cluster.as_ref().map(|cluster| &cluster.node),
            "capacity": status.capacity, "can_lose": status.can_lose, "tiers": status.tiers,
            "rebuild": status.rebuild, "rebalance": status.rebalance, "scrub": status.scrub,
            "disks": status.disks, "vdisks": Vec::from_iter(vdisks), "hosts": Vec::from_iter(hosts),
            "heat": {"seconds": heat::SECONDS, "lowest_bound_us": 1 << heat::POWERS.start(), "disks": self.heat.history()},
            "events": self.log.newest_first(|line| viewer.redact(line)),
        });
        json_response(StatusCode::OK, &overview)
    }

    fn hist(&self, query: &str) -> Result<Response> {
        // No vDisk's name has a character that would be escaped.
        let vdisk = match query.strip_prefix("vdisk=") {
            None if !query.is_empty() => {
                return Ok(refusal(StatusCode::BAD_REQUEST, "the one parameter is vdisk=NAME"));
            }
            name => name.map(String::from),
        };
        Ok(match self.reporter.latencies().histograms(None, vdisk, LatencySource::Target) {
            Ok(histograms) => json_response(StatusCode::OK, &serde_json::to_value(histograms)?),
            Err(error) => refusal(StatusCode::NOT_FOUND, &format!("{error:#}")),
        })
    }
}

fn names_no_other_site(headers: &HeaderMap) -> bool {
    let is_plain = |host: &str| {
        host.eq_ignore_ascii_case("localhost")
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    let host = headers.get(header::HOST);
    host.is_none_or(|host| Authority::try_from(host.as_bytes()).is_ok_and(|it| is_plain(it.host())))
}

fn refusal(code: StatusCode, words: &str) -> Response {
    response(code, "text/plain; charset=utf-8", format!("{words}\n"))
}

fn json_response(code: StatusCode, value: &Value) -> Response {
    response(code, "application/json", value.to_string())
}

fn response(code: StatusCode, kind: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::ALLOW, "GET, HEAD"),
        (header::CACHE_CONTROL, "no-store"),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (code, headers, body).into_response()
}
