//! The cache layer of Loris: page cache, write-back, read-ahead and intent log.
