//! Where etcd is, and how to prove who we are.

use std::path::PathBuf;

use ureq::http::Uri;

use super::Error;

const DEFAULT_PORT: u16 = 2379;

#[derive(Debug, Clone, Default)]
pub struct Config {
    /// Members of one etcd cluster, as `[http[s]://]HOST[:PORT]`. Without a scheme, TLS is used if
    /// a certificate file is given.
    pub endpoints: Vec<String>,
    /// Put before every key.
    pub prefix: String,
    /// The authorities that may vouch for etcd, in PEM. The default is the public ones.
    pub ca_file: Option<PathBuf>,
    /// Our certificate and its chain, in PEM.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub credentials: Option<Credentials>,
}

#[derive(Clone, derive_more::Debug)]
pub struct Credentials {
    pub user: String,
    #[debug(skip)]
    pub password: String,
}

impl Config {
    /// Each endpoint as `SCHEME://HOST:PORT`.
    pub(super) fn urls(&self) -> Result<Vec<String>, Error> {
        if self.endpoints.is_empty() {
            return Err(Error::config("no endpoint is given"));
        }
        self.endpoints.iter().map(|endpoint| self.url(endpoint.trim())).collect()
    }

    fn url(&self, endpoint: &str) -> Result<String, Error> {
        if endpoint.contains('@') {
            // The endpoint stays out of the message, since it may hold a password.
            return Err(Error::config("an endpoint has a user in it; give credentials apart"));
        }
        let refuse = |why: &str| Error::config(format!("the endpoint {endpoint:?} {why}"));
        let wants_tls = self.ca_file.is_some() || self.cert_file.is_some();
        let implied = if wants_tls { "https" } else { "http" };
        let (scheme, rest) = endpoint.split_once("://").unwrap_or((implied, endpoint));
        let scheme = scheme.to_ascii_lowercase();
        match scheme.as_str() {
            "http" if wants_tls => return Err(refuse("is not https, yet certificates are given")),
            "http" | "https" => {}
            _ => return Err(refuse("is neither http nor https")),
        }
        let authority = rest.trim_end_matches('/');
        let uri = format!("{scheme}://{authority}").parse::<Uri>().ok();
        let host = uri.as_ref().and_then(Uri::host).filter(|host| !host.is_empty());
        let port = host.and_then(|host| match authority.strip_prefix(host)? {
            "" => Some(DEFAULT_PORT),
            port => port.strip_prefix(':')?.parse().ok().filter(|&port| port != 0),
        });
        let (host, port) = host.zip(port).ok_or_else(|| refuse("is not like http://HOST:PORT"))?;
        Ok(format!("{scheme}://{host}:{port}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endpoint_may_leave_out_its_scheme_and_port() {
        let plain = Config::default();
        assert_eq!(plain.url("one").unwrap(), "http://one:2379");
        assert_eq!(plain.url("[::1]:80").unwrap(), "http://[::1]:80");
        assert_eq!(plain.url("HTTPS://one:5/").unwrap(), "https://one:5");
        let secure = Config { ca_file: Some("ca.pem".into()), ..plain };
        assert_eq!(secure.url("one:5").unwrap(), "https://one:5");
        assert!(secure.url("http://one:5").unwrap_err().to_string().contains("not https"));
    }

    #[test]
    fn a_malformed_endpoint_is_refused_without_showing_a_password() {
        let malformed =
            ["", ":5", "unix://a", "a:b", "a:0", "a:65536", "a:5/v3", "a b", "a:1,b:2", "u:word@a"];
        for endpoint in malformed {
            let error = Config::default().url(endpoint).unwrap_err().to_string();
            assert!(error.contains("endpoint") && !error.contains("word"), "{error}");
        }
    }
}
