//! TODO

pub mod disk_space;
pub mod group;
pub mod partition;
pub mod summary;
