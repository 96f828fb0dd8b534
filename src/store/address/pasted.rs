//! Parses the clouds' own names for a folder: HTTP URLs, the pages of their consoles, and ARNs.
//!
//! No message repeats the text, since it may hold a secret.

use lakepress_core::error::{Error, Result};
use percent_encoding::percent_decode_str;

use super::{Account, Address, Cloud, Host};

const AWS_DOMAINS: [&str; 2] = [".amazonaws.com", ".amazonaws.com.cn"];
const AWS_CONSOLES: [&str; 3] = ["console.aws.amazon.com", "console.amazonaws-us-gov.com", "console.amazonaws.cn"];
/// Tokens are sent to an account's host, so it must be one of Microsoft's.
const AZURE_DOMAINS: [&str; 4] =
    ["core.windows.net", "core.usgovcloudapi.net", "core.chinacloudapi.cn", "fabric.microsoft.com"];
const ACCESS_POINT: &str = "name an access point by its alias, as in s3://ALIAS/prefix";

/// Parses an ARN such as `arn:aws:s3:::bucket/prefix`.
pub fn arn(text: &str) -> Result<Address> {
    let advice = match text.splitn(6, ':').collect::<Vec<_>>()[..] {
        [_, partition, "s3", "", "", resource] => {
            // A bucket's first answer gives its region, but only within its partition.
            let region = match partition {
                "aws" => None,
                "aws-cn" => Some("cn-north-1".to_owned()),
                "aws-us-gov" => Some("us-gov-west-1".to_owned()),
                _ => return Err(Error::usage("this ARN's partition is unknown; give s3://bucket/prefix and --region")),
            };
            let (bucket, path) = first_and_rest(resource);
            return Address::remote(Cloud::S3, Some(Host::Aws { region }), bucket, path);
        }
        [_, _, "s3", ..] => ACCESS_POINT,
        [_, _, "glue" | "s3tables", ..] => "name an Iceberg table as iceberg://NAMESPACE.TABLE, with --catalog",
        _ => "give arn:aws:s3:::bucket/prefix or s3://bucket/prefix",
    };
    Err(Error::usage(format!("this ARN names no bucket; {advice}")))
}

/// Parses the part of a URL that follows `https://`.
pub fn web(rest: &str) -> Result<Address> {
    let rest = rest.split('#').next().unwrap_or_default();
    let (host_and_path, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (host, path) = first_and_rest(host_and_path);
    let host = host.to_ascii_lowercase();
    let host = host.strip_suffix(":443").unwrap_or(&host);
    if host.contains('@') {
        return Err(Error::usage("a URL cannot carry keys; they go in the environment or a profile"));
    }
    if AWS_CONSOLES.iter().any(|console| host == *console || host.ends_with(&format!(".{console}"))) {
        return aws_console(host, path, query);
    }
    if host == "console.cloud.google.com" {
        return google_console(path);
    }
    if host == "portal.azure.com" {
        return Err(Error::usage(
            "a page of Azure's portal names no folder; give https://ACCOUNT.blob.core.windows.net/container/prefix",
        ));
    }
    if !query.is_empty() && !query.starts_with("authuser=") {
        return Err(Error::usage("a folder's URL has no query; leave out the ? and all that follows it"));
    }
    if let Some(labels) = AWS_DOMAINS.iter().find_map(|domain| host.strip_suffix(domain)) {
        // S3 reads a plus in a path as a space, and its console writes spaces so.
        return aws(labels, &decode(&path.replace('+', " "))?);
    }
    let path = decode(path)?;
    let (bucket, folder) = first_and_rest(&path);
    if ["storage.googleapis.com", "storage.cloud.google.com"].contains(&host) {
        Address::remote(Cloud::Google, Some(Host::Google), bucket, folder)
    } else if let Some(bucket) = host.strip_suffix(".storage.googleapis.com") {
        Address::remote(Cloud::Google, Some(Host::Google), bucket, &path)
    } else if let Some(account) = azure_account(host) {
        Address::remote(Cloud::Azure, Some(Host::Azure(account)), bucket, folder)
    } else {
        Err(unknown_host())
    }
}

/// Finds the account in a host such as `account.dfs.core.windows.net`.
pub fn azure_account(host: &str) -> Option<Account> {
    let host = host.to_ascii_lowercase();
    let (name, rest) = host.split_once('.')?;
    let (service, domain) = rest.strip_prefix("privatelink.").unwrap_or(rest).split_once('.')?;
    let domain = AZURE_DOMAINS.into_iter().find(|known| *known == domain)?;
    let is_name = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric());
    (is_name && matches!(service, "blob" | "dfs")).then(|| Account { name: name.to_owned(), domain })
}

/// Parses an S3 URL from its path and the host's labels before `amazonaws.com`, such as `bucket.s3.dualstack.eu-west-1`
/// or `s3-eu-west-1`.
fn aws(labels: &str, path: &str) -> Result<Address> {
    let labels: Vec<_> = labels.split('.').collect();
    // A bucket's own name may have a label like the service's.
    let service = labels.iter().rposition(|label| *label == "s3" || label.starts_with("s3-"));
    let (bucket, service) = labels.split_at(service.ok_or_else(unknown_host)?);
    let mut region = None;
    for label in service {
        let label = ["s3-website-", "s3-fips-", "s3-"].iter().find_map(|s3| label.strip_prefix(s3)).unwrap_or(label);
        match label {
            "s3" | "dualstack" | "fips" | "website" | "accelerate" | "external-1" => {}
            _ if label.starts_with("accesspoint") => return Err(Error::usage(ACCESS_POINT)),
            _ if is_region(label) => region = Some(label.to_owned()),
            _ => return Err(unknown_host()),
        }
    }
    let bucket = bucket.join(".");
    let (bucket, folder) = if bucket.is_empty() { first_and_rest(path) } else { (bucket.as_str(), path) };
    Address::remote(Cloud::S3, Some(Host::Aws { region }), bucket, folder)
}

fn aws_console(host: &str, path: &str, query: &str) -> Result<Address> {
    let bucket = ["s3/buckets/", "s3/object/"].iter().find_map(|page| path.strip_prefix(page)).ok_or_else(no_bucket)?;
    let parameter = |name: &str| query.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
    let region = parameter("region").into_iter().chain(host.split('.')).find(|label| is_region(label));
    let (bucket, below) = first_and_rest(bucket);
    let folder = decode(&parameter("prefix").unwrap_or(below).replace('+', " "))?;
    Address::remote(Cloud::S3, Some(Host::Aws { region: region.map(str::to_owned) }), bucket, &folder)
}

fn google_console(path: &str) -> Result<Address> {
    let path = path.strip_prefix("storage/browser/").ok_or_else(no_bucket)?;
    // What follows a semicolon is the page's own, as in `;tab=objects`.
    let path = decode(path.strip_prefix("_details/").unwrap_or(path).split(';').next().unwrap_or_default())?;
    let (bucket, folder) = first_and_rest(&path);
    Address::remote(Cloud::Google, Some(Host::Google), bucket, folder)
}

fn is_region(label: &str) -> bool {
    let parts: Vec<_> = label.split('-').collect();
    let is_word = |part: &&str| !part.is_empty() && part.chars().all(|c| c.is_ascii_lowercase());
    matches!(&parts[..], [words @ .., number] if words.len() > 1 && words.iter().all(is_word) && number.parse::<u8>().is_ok())
}

fn first_and_rest(path: &str) -> (&str, &str) {
    path.split_once('/').unwrap_or((path, ""))
}

fn decode(path: &str) -> Result<String> {
    let decoded = percent_decode_str(path).decode_utf8();
    decoded.map(Into::into).map_err(|_| Error::usage("the URL's path is not UTF-8; copy the URL again"))
}

fn no_bucket() -> Error {
    Error::usage("this page of the console shows no bucket; open the table's folder there, and copy its URL")
}

fn unknown_host() -> Error {
    Error::usage(
        "this URL's host is not that of S3, GCS or Azure; give s3://bucket/prefix, and the server in --endpoint",
    )
}
