//! Builds the statements that register a converted table with Spark. Spark learns of the buckets only from them.

use arrow_schema::DataType;
use lakepress_ingest::Router;
use lakepress_ingest::settings::Scheme;
use lakepress_ingest::types::{self, quoted};

/// Returns the type that Spark reads from Parquet, where its name differs from ours.
fn spark_type(kind: &DataType) -> Option<String> {
    let name = match kind {
        DataType::Timestamp(_, Some(_)) => "timestamp",
        DataType::Timestamp(_, None) => "timestamp_ntz",
        DataType::UInt8 => "smallint",
        DataType::UInt16 => "int",
        DataType::UInt32 | DataType::Duration(_) => "bigint",
        DataType::UInt64 => "decimal(20,0)",
        DataType::FixedSizeBinary(_) | DataType::Float16 => "binary",
        _ => return None,
    };
    Some(name.to_owned())
}

/// Returns `CREATE TABLE` and, for a partitioned table, the statement that finds its partitions.
pub fn statements(url: &str, router: &Router, scheme: &Scheme) -> (String, Option<String>) {
    let folder = url.rsplit('/').next().unwrap_or_default();
    let name = quoted(&folder.to_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_"));
    let list = |names: &mut dyn Iterator<Item = &String>| Vec::from_iter(names.map(|name| quoted(name))).join(", ");
    let columns = router
        .schema
        .fields()
        .iter()
        .map(|field| (field.name(), field.data_type()))
        .chain(router.keys.iter().map(|(name, kind)| (name, kind)));
    let columns = Vec::from_iter(
        columns.map(|(name, kind)| format!("{} {}", quoted(name), types::format_with(kind, &spark_type))),
    );
    let mut create = format!("CREATE TABLE {name} ({}) USING parquet", columns.join(", "));
    if !router.keys.is_empty() {
        create += &format!(" PARTITIONED BY ({})", list(&mut router.keys.iter().map(|(name, _)| name)));
    }
    if let Some(buckets) = &scheme.bucket_by {
        create +=
            &format!(" CLUSTERED BY ({}) INTO {} BUCKETS", list(&mut router.bucket_columns.iter()), buckets.count);
    }
    let location = url.strip_prefix("s3://").map_or_else(|| url.to_owned(), |rest| format!("s3a://{rest}"));
    create += &format!(" LOCATION '{}'", location.replace('\\', "\\\\").replace('\'', "\\'").replace("${", "$\\{"));
    (create, (!router.keys.is_empty()).then(|| format!("MSCK REPAIR TABLE {name}")))
}
