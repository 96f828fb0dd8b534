//! Turns flags, environment variables and config files into settings, for the command line and the library alike.

pub mod config_file;
pub mod convert_flags;
pub mod flags;
pub mod layer;
pub mod store_flags;
pub mod vacuum_flags;
