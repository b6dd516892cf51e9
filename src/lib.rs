#![allow(dead_code, unused_imports)]
mod action;
mod policy;
mod config;
mod store;
mod gate;
mod wire;
mod upstream;
