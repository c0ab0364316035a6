//! Modelled devices, workloads and reports that compare tiering policies.
