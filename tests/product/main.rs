//! Tests through the built binary. Each guard is tested by what the upstream received.
#![cfg(unix)]
#![allow(clippy::unwrap_used, clippy::expect_used)]

#[macro_use]
mod support;

mod approvers;
mod asks;
mod audit;
mod channels;
mod chat;
mod commands;
mod crash;
mod documents;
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
mod old_stores;
mod pages;
mod phones;
mod pins;
mod policy_files;
mod postgres;
mod postgres_urls;
mod previews;
mod processes;
mod relay;
mod remote;
mod rest;
mod retries;
mod roots;
mod slack_and_ntfy;
mod starting;
mod store_faults;
mod stored_size;
mod surfaces;
mod tightening;
