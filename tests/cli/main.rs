//! Tests of the `dbnet` binary and the public library, as a user meets them. One binary, so that it links once.

mod architecture;
mod data_nets;
mod databases;
mod diagrams;
mod docs;
mod drawings;
mod edges;
mod errors;
mod faults;
mod feed;
mod firing;
mod guest;
mod language;
mod library;
mod logs;
mod migration;
mod modules;
mod operating;
mod parking;
mod releases;
mod scenarios;
mod server;
mod serving;
mod simulation;
mod support;
mod tasks;
mod types;
mod users;
mod verdicts;
mod verification;
#[cfg(unix)]
mod work;
mod writers;
