//! Comparisons as a table, as CSV and as a page.
//!
//! `cases` gathers the runs of several seeds into rows, and all the views are made from those. Names
//! of workloads and policies are the user's, and pass through `escape` on their way into any view.

pub(crate) mod cases;
pub(crate) mod chart;
mod csv;
pub(crate) mod escape;
pub(crate) mod figures;
pub(crate) mod page;
pub(crate) mod table;

pub use self::chart::throughput_svg;
pub use self::csv::csv;
pub use self::page::html;
pub use self::table::table;
