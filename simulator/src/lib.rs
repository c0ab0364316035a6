//! Faulty devices and a reference model that put Loris and its plugins to the test.
