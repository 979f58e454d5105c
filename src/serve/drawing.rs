//! The net's picture. It is laid out on a thread of its own, outside any snapshot, so it holds nothing up.

use std::sync::Arc;

use axum::extract::State;
use axum::http::Uri;
use serde_json::json;

use super::answer::reply;
use super::requests::{Answer, Parameters, Shared, bad};
use super::{App, stopping};
use crate::error::Result;
use crate::formats::draw::{Picture, USUAL_ASPECT};
use crate::model::Model;

/// The last picture, and what it was asked with.
pub(super) struct Drawn {
    model: Arc<Model>,
    view: View,
    svg: String,
}

#[derive(Clone, PartialEq)]
pub(super) struct View {
    folded: Vec<String>,
    aspect: f64,
}

impl Default for View {
    fn default() -> Self {
        Self { folded: Vec::new(), aspect: USUAL_ASPECT }
    }
}

pub(super) async fn svg(app: &Arc<App>, model: Arc<Model>, view: View) -> Result<String> {
    // One at a time, so that many requests take no more memory than one.
    let mut last = app.picture.clone().lock_owned().await;
    let task = tokio::task::spawn_blocking(move || {
        last.take_if(|last| !Arc::ptr_eq(&last.model, &model) || last.view != view);
        let drawn = last.get_or_insert_with(|| {
            let svg = Picture::of_net(&model).folded(&model, &view.folded).svg(view.aspect);
            Drawn { model, view, svg }
        });
        drawn.svg.clone()
    });
    task.await.map_err(|_| stopping())
}

pub(super) async fn route(State(app): Shared, uri: Uri) -> Answer {
    let given = Parameters::new(&uri, &["fold", "aspect"])?;
    let aspect = Some(given.get("aspect")?.unwrap_or(USUAL_ASPECT)).filter(|aspect| (0.1..=10.0).contains(aspect));
    let aspect = aspect.ok_or_else(|| bad("aspect", "must be from 0.1 to 10"))?;
    let (model, fold) =
        (app.read(|session| Ok(session.model())).await?, given.get::<String>("fold")?.unwrap_or_default());
    let names = Vec::from_iter(fold.split(',').filter(|name| !name.is_empty()));
    let folded =
        model.modules_called(&names).map_err(|name| bad("fold", format!("names `{name}`, which is no module")))?;
    Ok(reply(&json!({ "svg": svg(&app, model, View { folded, aspect }).await? })))
}
