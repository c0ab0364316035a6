//! Readers of block I/O traces, and the trace format that Loris records.
