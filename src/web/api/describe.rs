//! Builds a router and its OpenAPI document from the same calls.

use std::any::TypeId;
use std::sync::Arc;

use axum::Router;
use axum::handler::Handler;
use axum::routing::{MethodFilter, on};
use http::Method;
use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, SchemaGenerator};
use serde_json::{Value, json};

use crate::action::Object;
use crate::web::Web;
use crate::web::problem::Problem;

/// No query, or no body.
#[derive(JsonSchema)]
pub struct Nothing;

struct Operation {
    method: Method,
    path: &'static str,
    summary: &'static str,
    /// Run only for the document, so that serving pays nothing for it.
    schemas: fn(&mut SchemaGenerator) -> [Option<Value>; 3],
}

#[derive(Default)]
pub struct Api {
    pub router: Router<Arc<Web>>,
    operations: Vec<Operation>,
}

fn is_something<T: 'static>() -> bool {
    TypeId::of::<T>() != TypeId::of::<Nothing>()
}

impl Api {
    /// `Q`, `B` and `R` are the handler's query, body and response.
    pub fn add<Q, B, R, T>(
        mut self,
        method: &Method,
        path: &'static str,
        summary: &'static str,
        handler: impl Handler<T, Arc<Web>>,
    ) -> Self
    where
        Q: JsonSchema + 'static,
        B: JsonSchema + 'static,
        R: JsonSchema,
        T: 'static,
    {
        self.router = self
            .router
            .route(path, on(MethodFilter::try_from(method.clone()).unwrap_or(MethodFilter::GET), handler));
        let schemas = |generator: &mut SchemaGenerator| {
            [
                is_something::<Q>().then(|| Q::json_schema(generator).into()),
                is_something::<B>().then(|| generator.subschema_for::<B>().into()),
                Some(generator.subschema_for::<R>().into()),
            ]
        };
        self.operations.push(Operation { method: method.clone(), path, summary, schemas });
        self
    }

    pub fn document(self) -> Value {
        let mut generator = SchemaSettings::draft2020_12()
            .with(|settings| settings.definitions_path = "/components/schemas".into())
            .into_generator();
        let problem =
            json!({ "application/problem+json": { "schema": generator.subschema_for::<Problem>() } });
        let mut paths = Object::new();
        for Operation { method, path, summary, schemas } in self.operations {
            let [query, body, response] = schemas(&mut generator);
            let in_path = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
            let in_path = in_path.map(|name| {
                json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } })
            });
            let in_query = query
                .iter()
                .filter_map(|query| query["properties"].as_object())
                .flatten()
                .map(|(name, schema)| json!({ "name": name, "in": "query", "schema": schema }));
            let method = method.as_str().to_lowercase();
            let words = path.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
            let mut operation = json!({
                "operationId": std::iter::once(method.as_str()).chain(words).collect::<Vec<_>>().join("_"),
                "summary": summary,
                "parameters": in_path.chain(in_query).collect::<Vec<_>>(),
                "responses": {
                    "200": { "description": "Done", "content": { "application/json": { "schema": response } } },
                    "default": {
                        "description": "401 without a token, 403 with the wrong one, 404, \
                                        409 if already decided or stale, 422 for bad input, \
                                        429 over a limit, 503 if the store is down",
                        "content": problem,
                    },
                },
            });
            if let Some(schema) = body {
                operation["requestBody"] =
                    json!({ "required": true, "content": { "application/json": { "schema": schema } } });
            }
            paths.entry(path).or_insert_with(|| json!({}))[method] = operation;
        }
        json!({
            "openapi": "3.1.0",
            "info": { "title": "Countersign", "version": env!("CARGO_PKG_VERSION") },
            "servers": [{ "url": "/api/v1" }],
            "security": [{ "bearer": [] }],
            "paths": paths,
            "components": {
                "securitySchemes": { "bearer": { "type": "http", "scheme": "bearer" } },
                "schemas": generator.take_definitions(true),
            },
        })
    }
}
