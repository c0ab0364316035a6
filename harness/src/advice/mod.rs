//! What SSD to buy for a trace.
