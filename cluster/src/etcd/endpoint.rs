//! Requests to one member of etcd, and the token that it gave us.

use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde_json::json;
use ureq::{Agent, BodyReader, SendBody};

use super::{Cause, Credentials, Error, wire};

const MAX_MESSAGE_BYTES: u64 = 256 << 20;
const PROBE_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(derive_new::new)]
pub struct Endpoint {
    url: String,
    agent: Agent,
    credentials: Option<Credentials>,
    /// `None` until we have logged in. An etcd that has no users enabled gives no token.
    #[new(default)]
    token: Mutex<Option<Option<String>>>,
    /// Shared by all endpoints, and set by the first answer.
    cluster_id: Arc<OnceLock<u64>>,
}

#[derive(Clone, Copy)]
pub enum Timeout {
    /// For the whole exchange.
    Until(Instant),
    /// For each step of a stream that has no end.
    Silence(Duration),
}

pub struct Failure {
    pub cause: Cause,
    pub may_have_effect: bool,
}

/// The messages that answer a request.
pub type Messages = BufReader<BodyReader<'static>>;

impl Endpoint {
    pub fn error(&self, cause: Cause) -> Error {
        Error { endpoint: Some(self.url.clone()), cause }
    }

    /// Returns the first message and the rest. It logs in first, or again, if it has to.
    pub fn request<T: DeserializeOwned>(
        &self,
        method: &str,
        body: &str,
        timeout: Timeout,
    ) -> Result<(T, Messages), Failure> {
        let attempt = || {
            let token = self.token(timeout);
            let token = token.map_err(|cause| Failure { cause, may_have_effect: false })?;
            let outcome = self.exchange(method, body, token.as_deref(), timeout);
            // A member that was restored from a backup never answers a token from its future.
            if let Err(Failure {
                cause: Cause::StaleToken | Cause::CredentialsNeeded | Cause::TimedOut,
                ..
            }) = outcome
            {
                *self.token.lock().unwrap() = None;
            }
            outcome
        };
        match attempt() {
            Err(Failure { cause: Cause::StaleToken | Cause::CredentialsNeeded, .. })
                if self.credentials.is_some() =>
            {
                attempt()
            }
            outcome => outcome,
        }
    }

    pub fn next<T: DeserializeOwned>(&self, messages: &mut Messages) -> Result<T, Cause> {
        let mut line = Vec::new();
        let length = messages.take(MAX_MESSAGE_BYTES).read_until(b'\n', &mut line)?;
        if length == 0 {
            return Err(Cause::Unavailable("it ended its answer early".into()));
        }
        let (message, cluster_id) = wire::parse(&line)?;
        // Some answers leave the ID out.
        if cluster_id != 0 && *self.cluster_id.get_or_init(|| cluster_id) != cluster_id {
            return Err(Cause::OtherCluster);
        }
        Ok(message)
    }

    fn token(&self, timeout: Timeout) -> Result<Option<String>, Cause> {
        let Some(Credentials { user, password }) = &self.credentials else { return Ok(None) };
        // The lock is not held while logging in, so that no call waits out another's timeout.
        if let Some(token) = &*self.token.lock().unwrap() {
            return Ok(token.clone());
        }
        let body = json!({ "name": user, "password": password }).to_string();
        let token = match self.exchange("auth/authenticate", &body, None, timeout) {
            Ok((wire::Login { token }, _)) => Some(token),
            Err(Failure { cause: Cause::Refused(why), .. }) if why.contains("not enabled") => None,
            Err(failure) => return Err(failure.cause),
        };
        *self.token.lock().unwrap() = Some(token.clone());
        Ok(token)
    }

    fn exchange<T: DeserializeOwned>(
        &self,
        method: &str,
        body: &str,
        token: Option<&str>,
        timeout: Timeout,
    ) -> Result<(T, Messages), Failure> {
        let mut request = (self.agent.post(format!("{}/v3/{method}", self.url)))
            .content_type("application/json")
            .header("Content-Length", body.len())
            // A member without a leader then refuses at once, and ends its watches.
            .header("Grpc-Metadata-Hasleader", "true");
        if let Some(token) = token {
            request = request.header("Authorization", token);
        }
        let request = match timeout {
            Timeout::Until(deadline) => (request.config())
                .timeout_global(Some(deadline.saturating_duration_since(Instant::now()))),
            Timeout::Silence(limit) => (request.config())
                .timeout_resolve(Some(limit))
                .timeout_per_write(Some(limit))
                .timeout_per_read(Some(limit)),
        };

        // While some of the body has not even been taken from here, etcd cannot have all of it.
        let mut unsent = body.as_bytes();
        let response = request.build().send(SendBody::from_reader(&mut unsent));
        let answer = response.map_err(|error| self.diagnose(error)).and_then(|response| {
            let status = response.status();
            let is_gateway_down = matches!(status.as_u16(), 502..=504);
            let mut messages = BufReader::new(response.into_body().into_reader());
            if messages.fill_buf()?.is_empty() && !status.is_success() && !is_gateway_down {
                return Err(Cause::NotEtcd(format!("it answered {status}")));
            }
            match self.next(&mut messages) {
                // A load balancer in front of etcd answers in its own words.
                Err(Cause::NotEtcd(what)) if is_gateway_down => Err(Cause::Unavailable(what)),
                first => Ok((first?, messages)),
            }
        });
        answer.map_err(|cause| {
            let may_have_effect = unsent.is_empty() && !cause.rules_out_effect();
            Failure { cause, may_have_effect }
        })
    }

    /// Finds out more about a hang-up, which is also how etcd meets the wrong scheme.
    fn diagnose(&self, error: ureq::Error) -> Cause {
        use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
        let has_hung_up = matches!(&error, ureq::Error::Io(error)
            if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof));
        if !has_hung_up {
            return error.into();
        }
        let uses_tls = self.url.starts_with("https:");
        if uses_tls {
            // Under TLS 1.3 etcd refuses a certificate while we are already sending, and a failed
            // write then hides its reason. A request that takes a single write gets to read it.
            let probe = self.agent.get(format!("{}/version", self.url)).config();
            let probed = probe.timeout_global(Some(PROBE_TIMEOUT)).build().call();
            if let Err(cause @ Cause::BadCertificate(_)) = probed.map_err(Cause::from) {
                return cause;
            }
        }
        let other = if uses_tls { "http" } else { "https" };
        Cause::Unreachable(format!("it hung up; if it always does, try {other}://"))
    }
}
