//! What each path answers.

use std::net::IpAddr;

use anyhow::Result;
use api::{Health, LatencySource};
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode, header};
use serde_json::{Value, json};

use super::{Site, heat, metrics};
use crate::shard::Freshness;
use crate::system::unix_time;

type Response = hyper::Response<Full<Bytes>>;

/// Only the page's own script and style run, and they reach only this server.
const CONTENT_POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";

impl Site {
    pub fn answer(&self, request: &Parts) -> Response {
        if ![Method::GET, Method::HEAD].contains(&request.method) {
            return refusal(StatusCode::METHOD_NOT_ALLOWED, "everything here is read-only");
        }
        // Otherwise any web page could read this through a name of its own that points to loopback.
        if self.daemon.http.is_some_and(|own| own.ip().is_loopback())
            && !names_no_other_site(request)
        {
            return refusal(
                StatusCode::FORBIDDEN,
                "on loopback, ask for localhost or an IP address",
            );
        }
        let file = |kind, text: &'static str| Ok(response(StatusCode::OK, kind, text));
        let answer = match request.uri.path() {
            "/" => file("text/html; charset=utf-8", include_str!("dashboard/index.html")),
            "/dashboard.css" => file("text/css", include_str!("dashboard/dashboard.css")),
            "/dashboard.js" => file("text/javascript", include_str!("dashboard/dashboard.js")),
            "/metrics" => metrics::render(&self.daemon)
                .map(|text| response(StatusCode::OK, metrics::CONTENT_TYPE, text)),
            "/health" => Ok(self.health()),
            "/api/v1/overview" => Ok(json_response(StatusCode::OK, &self.overview())),
            "/api/v1/hist" => self.hist(request.uri.query().unwrap_or_default()),
            _ => Ok(refusal(StatusCode::NOT_FOUND, "try /, /metrics or /health")),
        };
        answer.unwrap_or_else(|error| {
            refusal(StatusCode::INTERNAL_SERVER_ERROR, &format!("{error:#}"))
        })
    }

    /// A degraded pool still serves every request.
    fn health(&self) -> Response {
        let status = self.daemon.own_status(Freshness::Recent);
        let code = if status.health <= Health::Degraded {
            StatusCode::OK
        } else {
            StatusCode::SERVICE_UNAVAILABLE
        };
        json_response(code, &json!({"health": status.health, "problems": status.problems}))
    }

    /// Anybody who reaches the port may ask, so reservation keys stay out.
    fn overview(&self) -> Value {
        let status = self.daemon.status_with(Freshness::Recent);
        let vdisks = status.vdisks.iter().map(|it| {
            json!({
                "name": it.name, "node": it.node, "state": it.state, "size_bytes": it.size_bytes,
                "used_bytes": it.used_bytes, "replicas": it.replicas, "degraded_groups": it.degraded_groups, "io": it.io,
            })
        });
        let hosts = status.hosts().map(|(image, it)| {
            json!({"name": it.name, "vdisk": image, "protocol": it.protocol, "address": it.address})
        });
        json!({
            "health": status.health, "problems": status.problems, "version": status.version,
            "unix_seconds": unix_time(), "uptime_seconds": status.uptime_seconds, "policy": status.policy, "probes": status.probes,
            "node": status.cluster.as_ref().map(|cluster| &cluster.node),
            "capacity": status.capacity, "can_lose": status.can_lose, "tiers": status.tiers,
            "rebuild": status.rebuild, "rebalance": status.rebalance, "scrub": status.scrub,
            "disks": status.disks, "vdisks": Vec::from_iter(vdisks), "hosts": Vec::from_iter(hosts),
            "heat": {"seconds": heat::SECONDS, "lowest_bound_us": 1 << heat::POWERS.start(), "disks": self.heat.history()},
            "events": self.log.newest_first(),
        })
    }

    fn hist(&self, query: &str) -> Result<Response> {
        // No vDisk's name has a character that would be escaped.
        let vdisk = match query.strip_prefix("vdisk=") {
            None if !query.is_empty() => {
                return Ok(refusal(StatusCode::BAD_REQUEST, "the one parameter is vdisk=NAME"));
            }
            name => name.map(String::from),
        };
        Ok(match self.daemon.histograms(None, vdisk, LatencySource::Target) {
            Ok(histograms) => json_response(StatusCode::OK, &serde_json::to_value(histograms)?),
            Err(error) => refusal(StatusCode::NOT_FOUND, &format!("{error:#}")),
        })
    }
}

fn names_no_other_site(request: &Parts) -> bool {
    let is_plain = |host: &str| {
        host.eq_ignore_ascii_case("localhost")
            || host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    };
    let host = request.headers.get(header::HOST);
    host.is_none_or(|host| Authority::try_from(host.as_bytes()).is_ok_and(|it| is_plain(it.host())))
}

pub fn internal_error() -> Response {
    refusal(StatusCode::INTERNAL_SERVER_ERROR, "the daemon's log says why")
}

fn refusal(code: StatusCode, words: &str) -> Response {
    response(code, "text/plain; charset=utf-8", format!("{words}\n"))
}

fn json_response(code: StatusCode, value: &Value) -> Response {
    response(code, "application/json", value.to_string())
}

fn response(code: StatusCode, kind: &str, body: impl Into<Bytes>) -> Response {
    hyper::Response::builder()
        .status(code)
        .header(header::CONTENT_TYPE, kind)
        .header(header::ALLOW, "GET, HEAD")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::CONTENT_SECURITY_POLICY, CONTENT_POLICY)
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .body(Full::new(body.into()))
        .expect("the headers are constants")
}
