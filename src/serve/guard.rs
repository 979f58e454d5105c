//! Who may ask: the checks that every request passes, and the headers that every answer carries.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use super::answer::refusal;
use super::{App, Options};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) async fn check(State(app): State<Arc<App>>, request: Request, next: Next) -> Response {
    let mut response = match objection(&app.options, &request) {
        Some((status, message, field)) => refusal(status, message, field),
        None => next.run(request).await,
    };
    let challenge = (response.status() == StatusCode::UNAUTHORIZED).then_some((header::WWW_AUTHENTICATE, "Bearer"));
    let always = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(always.into_iter().chain(challenge).map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

fn objection(options: &Options, request: &Request) -> Option<(StatusCode, &'static str, Option<&'static str>)> {
    let value = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let host = value(header::HOST).unwrap_or_default();
    let is_own_origin = |origin: &str| {
        origin
            .strip_prefix("http://")
            .or(origin.strip_prefix("https://"))
            .is_some_and(|own| own.eq_ignore_ascii_case(host))
    };
    let bearer = value(header::AUTHORIZATION)
        .and_then(|own| own.split_once(' '))
        .filter(|own| own.0.eq_ignore_ascii_case("bearer"));
    // The page's own files hold no data, and must load before it can ask for the token.
    let is_api = request.uri().path().starts_with("/api/");
    if !is_ours(options, host) {
        Some((StatusCode::FORBIDDEN, "this Host is not the server's: name it with --allow-host", Some("Host")))
    } else if !value(header::ORIGIN).is_none_or(is_own_origin) {
        Some((StatusCode::FORBIDDEN, "requests from another origin are refused", Some("Origin")))
    } else if is_api
        && options.token.as_ref().is_some_and(|token| !bearer.is_some_and(|given| same(token, given.1.trim())))
    {
        Some((StatusCode::UNAUTHORIZED, "a bearer token is needed", Some("Authorization")))
    } else if options.read_only && ![Method::GET, Method::HEAD].contains(request.method()) {
        Some((StatusCode::FORBIDDEN, "the server is read-only", None))
    } else {
        None
    }
}

/// A page elsewhere can point its own name at this machine, but it cannot make that name an address or `localhost`.
fn is_ours(options: &Options, host: &str) -> bool {
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()))
        .map_or(host, |(name, _)| name);
    let by_address = name.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>();
    by_address.is_ok_and(|address| {
        address.is_loopback() || address == options.listen.ip() || options.listen.ip().is_unspecified()
    }) || options.hosts.iter().map(String::as_str).chain(["localhost"]).any(|own| own.eq_ignore_ascii_case(name))
}

/// Takes the same time wherever the two differ.
fn same(secret: &str, given: &str) -> bool {
    secret.len() == given.len()
        && secret.bytes().zip(given.bytes()).fold(0, |differs, (a, b)| std::hint::black_box(differs | (a ^ b))) == 0
}
