//! Chooses among the endpoints, and moves on from one that fails.

use std::io::BufRead;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::Value;
use ureq::Agent;

use super::endpoint::{Endpoint, Timeout};
use super::{Cause, Config, Error, tls};

const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Short enough that a call gets past two endpoints whose machines are off.
const FAILOVER_CONNECT_TIMEOUT: Duration = Duration::from_millis(700);

/// When a request that failed may go to another endpoint.
#[derive(Clone, Copy, PartialEq)]
pub enum Resend {
    Freely,
    IfUnapplied,
}

pub struct Gateway {
    endpoints: Vec<Endpoint>,
    preferred: AtomicUsize,
}

impl Gateway {
    pub fn new(config: Config) -> Result<Self, Error> {
        let urls = config.urls()?;
        let connect_timeout = if urls.len() > 1 { FAILOVER_CONNECT_TIMEOUT } else { CALL_TIMEOUT };
        let agent = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_connect(Some(connect_timeout))
            .tls_config(tls::configure(&config)?)
            .build()
            .new_agent();
        let cluster_id = Arc::default();
        let endpoint = |url| {
            Endpoint::new(url, agent.clone(), config.credentials.clone(), Arc::clone(&cluster_id))
        };
        Ok(Self { endpoints: urls.into_iter().map(endpoint).collect(), preferred: 0.into() })
    }

    pub fn call<T: DeserializeOwned>(
        &self,
        method: &str,
        request: &Value,
        resend: Resend,
    ) -> Result<T, Error> {
        let (body, deadline) = (request.to_string(), Instant::now() + CALL_TIMEOUT);
        let (first, count) = (self.preferred.load(Relaxed), self.endpoints.len());
        let mut errors = Vec::new();
        for tried in 0..count {
            let index = (first + tried) % count;
            let left = deadline.saturating_duration_since(Instant::now());
            // A silent endpoint must leave time for the next, if the request may go there.
            let spared = match resend {
                Resend::Freely if tried + 1 < count => left / 2,
                _ => Duration::ZERO,
            };
            let endpoint = &self.endpoints[index];
            let failure = match endpoint.request(method, &body, Timeout::Until(deadline - spared)) {
                Ok((answer, mut rest)) => {
                    // Reading to the end lets the connection be used again.
                    let _ = rest.fill_buf();
                    return Ok(answer);
                }
                Err(failure) => failure,
            };
            let error = self.blame(index, failure.cause);
            if !error.cause.is_of_one_member()
                || (failure.may_have_effect && resend == Resend::IfUnapplied)
            {
                return Err(error);
            }
            errors.push(error);
            if Instant::now() >= deadline {
                break;
            }
        }
        // While one endpoint may come back, the call as a whole is worth repeating.
        // Mixed clusters, though, must not go unnoticed.
        let rank = |error: &Error| (error.cause != Cause::OtherCluster, !error.is_transient());
        Err(errors.into_iter().min_by_key(rank).expect("there is an endpoint"))
    }

    /// The endpoint to try first, and its index.
    pub fn preferred(&self) -> (usize, &Endpoint) {
        let index = self.preferred.load(Relaxed);
        (index, &self.endpoints[index])
    }

    /// Prefers the next endpoint from now on, if this one is at fault.
    pub fn blame(&self, index: usize, cause: Cause) -> Error {
        if cause.is_of_one_member() {
            let next = (index + 1) % self.endpoints.len();
            let _ = self.preferred.compare_exchange(index, next, Relaxed, Relaxed);
        }
        self.endpoints[index].error(cause)
    }
}
