//! TODO

pub mod footers;
pub mod sort_order;
