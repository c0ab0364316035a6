//! The collectors and tiering policies that come with Loris.
