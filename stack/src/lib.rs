//! The four layers of Loris, assembled.
