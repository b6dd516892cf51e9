//! Tests through the built binary. Each guard is tested by what the upstream received.
#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used)]

#[macro_use]
mod support;

mod approvers;
mod asks;
mod audit;
mod bounds;
mod channels;
mod chat;
mod commands;
mod crash;
mod documents;
mod faults;
mod files;
mod forms;
mod governance;
mod granted;
mod holding;
mod hooks;
mod http;
mod init;
mod layers;
mod limits;
mod lists;
mod masking;
mod meaning;
mod pages;
mod phones;
mod pins;
mod postgres;
mod postgres_urls;
mod previews;
mod processes;
mod relay;
mod remote;
mod rest;
mod retries;
mod roots;
mod services;
mod starting;
mod stored;
mod surfaces;
mod tightening;
