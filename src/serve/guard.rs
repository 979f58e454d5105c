//! Who may ask: the checks that every request passes, and the headers that every answer carries.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;

use super::answer::refusal;
use super::{App, Options, lock};
use crate::live::Caller;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) async fn check(State(app): State<Arc<App>>, mut request: Request, next: Next) -> Response {
    let mut response = match admit(&app.options, &request) {
        Err((status, message, field)) => refusal(status, message, field),
        Ok(caller) => {
            request.extensions_mut().insert(caller);
            next.run(request).await
        }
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

/// A status, a message, and the field at fault.
type Objection = (StatusCode, &'static str, Option<&'static str>);

fn admit(options: &Options, request: &Request) -> Result<Caller, Objection> {
    let value = |name| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    let host = value(header::HOST).unwrap_or_default();
    let is_own_origin = |origin: &str| {
        origin
            .strip_prefix("http://")
            .or(origin.strip_prefix("https://"))
            .is_some_and(|origin_host| origin_host.eq_ignore_ascii_case(host))
    };
    if !is_ours(options, host) {
        return Err((StatusCode::FORBIDDEN, "this Host is not the server's: name it with --allow-host", Some("Host")));
    } else if !value(header::ORIGIN).is_none_or(is_own_origin) {
        return Err((StatusCode::FORBIDDEN, "requests from another origin are refused", Some("Origin")));
    }
    // The page's own files hold no data, and must load before it can ask for the token.
    let has_data = request.uri().path().starts_with("/api/") || request.uri().path() == "/metrics";
    let caller = if has_data { identify(options, request.headers())? } else { Caller::default() };
    if options.read_only && ![Method::GET, Method::HEAD].contains(request.method()) {
        return Err((StatusCode::FORBIDDEN, "the server is read-only", None));
    }
    Ok(caller)
}

fn identify(options: &Options, headers: &HeaderMap) -> Result<Caller, Objection> {
    let scheme_and_token = headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let bearer =
        scheme_and_token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token.trim());
    let no_token = (StatusCode::UNAUTHORIZED, "a bearer token is needed", Some("Authorization"));
    if options.token.as_ref().is_some_and(|token| !bearer.is_some_and(|given| same(token, given))) {
        return Err(no_token);
    }
    match (&options.user_header, &options.users) {
        (None, None) => Ok(Caller::default()),
        (None, Some(users)) => bearer.and_then(|token| lock(users).with_token(token)).ok_or(no_token),
        (Some(header), users) => {
            // With two, the proxy has kept one that the client sent.
            let name = match Vec::from_iter(headers.get_all(header))[..] {
                [name] => std::str::from_utf8(name.as_bytes()).ok().filter(|name| !name.is_empty()),
                _ => None,
            };
            let caller = name.and_then(|name| match users {
                Some(users) => lock(users).named(name),
                None => Some(Caller::named(Some(name.to_owned()))),
            });
            caller.ok_or((StatusCode::UNAUTHORIZED, "the proxy must name one known user", None))
        }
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
    }) || options
        .hosts
        .iter()
        .map(String::as_str)
        .chain(["localhost"])
        .any(|allowed| allowed.eq_ignore_ascii_case(name))
}

/// Takes the same time wherever the two differ.
fn same(secret: &str, given: &str) -> bool {
    secret.len() == given.len()
        && secret.bytes().zip(given.bytes()).fold(0, |differs, (a, b)| std::hint::black_box(differs | (a ^ b))) == 0
}
