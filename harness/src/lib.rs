//! Compares tiering policies: the real layers and plugins, on modelled devices, in virtual time.
//!
//! A [`Matrix`] runs [`workload`]s under policies and gives a [`Comparison`], which [`report`] shows.
//!
//! | Module                   | Job                                                             |
//! |--------------------------|-----------------------------------------------------------------|
//! | [`workload`], [`replay`] | streams of requests: drawn from a description, or from a trace  |
//! | `model`                  | drives, their queues, and the virtual time in which they work   |
//! | `run`                    | one workload on one pool or directory, in virtual or real time  |
//! | `matrix`                 | many runs, on all cores                                         |
//! | `experiment`             | the papers' experiments and our own studies, with verdicts      |
//! | `oracle`                 | the reference policy that knows the future                      |
//! | [`report`], [`advice`]   | tables and charts, and what SSD to buy                          |
//!
//! A run in virtual time has one thread, and shares nothing with another. In real time a client
//! locks the stream of requests and then the table of claims, and holds neither during a request.

pub mod advice;
mod document;
mod error;
mod experiment;
mod matrix;
mod model;
mod oracle;
mod outcome;
pub mod replay;
pub mod report;
mod run;
pub mod scale;
pub mod workload;

pub use error::{Error, Result};
pub use experiment::{Conditions, Experiment};
pub use matrix::{Hardware, Matrix, OnProgress, RealDevices, SsdSize};
pub use model::Profile;
pub use outcome::{Comparison, Finding, Run, Sample};
