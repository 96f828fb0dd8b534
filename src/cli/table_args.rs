//! This module declares the arguments that are shared by the commands that name one table or prefix.

use clap::Args;

use crate::options::flags::Output;
use crate::options::store_flags::StoreArgs;

pub const TABLE: &str = "A folder, or a file://, s3://, gs:// or az:// URL, of a table, a partition, or a prefix over many tables; or iceberg://namespace.table";

/// Returns the help of the table argument for a command that also takes a wildcard.
pub fn tables_help() -> String {
    format!("{TABLE}, or a wildcard such as 'iceberg://namespace.*'")
}

/// Every command on a table takes these arguments.
#[derive(Args)]
pub struct TableArgs {
    #[arg(help = TABLE)]
    pub table: String,
    #[command(flatten)]
    pub store: StoreArgs,
    #[command(flatten)]
    pub output: Output,
}
