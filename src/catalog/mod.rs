//! Clients for the catalogs that know tables by name. They know no table format.

pub mod address;
pub mod http;
pub mod retries;
