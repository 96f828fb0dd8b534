//! A REST catalog serves a table's metadata, and writes the next metadata itself.

use std::collections::BTreeSet;
use std::sync::Arc;

use async_trait::async_trait;
use lakepress_core::error::{Error, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use super::listing::{Listing, Pages, levels_of};
use super::{Catalog, LoadedTable, TableName};
use crate::catalog::answer::Answer;
use crate::catalog::http::Reply;
use crate::catalog::rest::{RestClient, escape_component};
use crate::catalog::retries::Retries;
use crate::table::iceberg::metadata::{Metadata, items};
use crate::table::iceberg::update::Update;
use crate::table::snapshot::columns::random_uuid;
use crate::table::snapshot::resolver::Resolver;

/// A catalog that has no nested namespaces may answer a request for them with any of these.
const NO_NESTING: [u16; 5] = [400, 404, 405, 406, 501];

pub struct RestCatalog {
    client: Arc<RestClient>,
    name: TableName,
    /// The table's path in the catalog.
    path: String,
}

#[derive(Deserialize)]
struct Identifier {
    namespace: Vec<String>,
    name: String,
}

/// One paged listing of a catalog.
struct ListRequest<'a> {
    purpose: &'static str,
    /// The path ends where another parameter of the query can follow.
    path: String,
    /// The key of a page's items.
    key: &'static str,
    /// These statuses say that there is nothing to list.
    if_absent: &'a [u16],
}

impl ListRequest<'_> {
    /// Adds the items of each page to `found`, which keeps them if a later page fails.
    async fn read<T: for<'a> Deserialize<'a>>(&self, client: &RestClient, found: &mut Vec<T>) -> Result<()> {
        let mut pages = Pages::default();
        loop {
            // A server pages its answer only if it is given a token, which is empty at first.
            let path = format!("{}pageToken={}", self.path, escape_component(&pages.token));
            let reply = client.send(self.purpose, &path, None, &Retries::brief()).await?;
            if pages.token.is_empty() && self.if_absent.contains(&reply.status) {
                return Ok(());
            }
            if !reply.is_success() || !reply.body.is_object() {
                return Err(client.refused(&format!("{} of", self.purpose), &reply));
            }
            let page = items(&reply.body[self.key]);
            for item in page {
                found.push(T::deserialize(item).map_err(|cause| {
                    Error::failed(format!("the catalog {} has listed something that is no name: {cause}", client.uri))
                })?);
            }
            if !pages.advance(&reply.body["next-page-token"], page.is_empty())? {
                return Ok(());
            }
        }
    }
}

async fn list_tables(client: &RestClient, namespace: &[String], listing: &mut Listing<'_>) {
    let path = format!("namespaces/{}/tables?", client.spell(namespace));
    let request = ListRequest { purpose: "list the tables", path, key: "identifiers", if_absent: &[404] };
    let mut tables = Vec::<Identifier>::new();
    if let Err(error) = request.read(client, &mut tables).await {
        listing.add_failure(namespace, error);
    }
    for Identifier { namespace, name } in tables {
        listing.add(namespace, &name);
    }
}

async fn list_children(client: &RestClient, parent: &[String], listing: &mut Listing<'_>) -> Vec<Vec<String>> {
    let (path, if_absent) = match parent {
        [] => ("namespaces?".to_owned(), &[][..]),
        _ => (format!("namespaces?parent={}&", client.spell(parent)), &NO_NESTING[..]),
    };
    let request = ListRequest { purpose: "list the namespaces", path, key: "namespaces", if_absent };
    let mut children = Vec::<Vec<String>>::new();
    if let Err(error) = request.read(client, &mut children).await {
        listing.add_failure(parent, error);
    }
    // A server that ignores `parent` answers with other namespaces.
    children.retain(|child| child.len() > parent.len() && child.starts_with(parent));
    children
}

/// Lists each namespace in which the wildcard can match, once.
pub async fn list(client: &RestClient, listing: &mut Listing<'_>) {
    let wildcard = listing.wildcard;
    let mut waiting = vec![wildcard.fixed_namespace()];
    let mut seen = BTreeSet::new();
    while let Some(namespace) = waiting.pop() {
        let has_tables = !namespace.is_empty() && wildcard.may_match_in(&namespace);
        let has_children = wildcard.may_match_below(&namespace);
        if !(has_tables || has_children) || !seen.insert(namespace.clone()) || listing.excludes_namespace(&namespace) {
            continue;
        }
        if namespace.iter().any(|level| client.would_split(level)) {
            let cause = "its name holds the catalog's separator of levels, so it cannot be listed; --exclude it";
            listing.add_failure(&namespace, Error::failed(cause));
            continue;
        }
        if has_tables {
            list_tables(client, &namespace, listing).await;
        }
        if has_children {
            waiting.extend(list_children(client, &namespace, listing).await);
        }
    }
}

impl RestCatalog {
    pub fn new(client: Arc<RestClient>, name: TableName) -> Self {
        let namespace = client.spell(&levels_of(&name.namespace));
        let path = format!("namespaces/{namespace}/tables/{}", escape_component(&name.table));
        Self { client, name, path }
    }

    async fn update(&self, requirements: Value, updates: Value, retries: &Retries) -> Result<Reply> {
        let identifier =
            json!({ "namespace": Vec::from_iter(self.name.namespace.split('.')), "name": self.name.table });
        let request = json!({ "identifier": identifier, "requirements": requirements, "updates": updates });
        self.client.send("update table", &self.path, Some(&request), retries).await
    }
}

#[async_trait]
impl Catalog for RestCatalog {
    async fn load(&self, _: &Resolver, retries: &Retries) -> Result<LoadedTable> {
        match self.client.send("load table", &self.path, None, retries).await? {
            Reply { status: 404, .. } => Err(self.name.not_in(&self.client.uri)),
            mut reply if reply.is_success() && reply.body.is_object() => {
                let location = reply.body["metadata-location"].as_str().map(str::to_owned);
                Ok(LoadedTable { metadata: Metadata(reply.body["metadata"].take()), path: None, location })
            }
            reply => Err(self.client.refused("load the table from", &reply)),
        }
    }

    async fn is_dropped(&self) -> bool {
        let reply = self.client.send("load table", &self.path, None, &Retries::brief()).await;
        reply.is_ok_and(|reply| reply.status == 404)
    }

    /// Sends an empty update, which requires a UUID that no table has.
    async fn check_rights(&self) -> Result<()> {
        let requirements = json!([{ "type": "assert-table-uuid", "uuid": random_uuid().to_string() }]);
        match self.update(requirements, json!([]), &Retries::brief()).await? {
            Reply { status: 401 | 403 | 405 | 419, cause, .. } => Err(Error::usage(format!(
                "cannot commit to {}.{} in the catalog {}: {cause}; use a login that may update the table",
                self.name.namespace, self.name.table, self.client.uri
            ))),
            _ => Ok(()),
        }
    }

    async fn commit(
        &self,
        base: &LoadedTable,
        update: Update<'_>,
        _: Option<&str>,
        retries: &Retries,
    ) -> Result<Answer> {
        let requirements = update.requirements(&base.metadata).into();
        let reply = self.update(requirements, update.actions(&base.metadata).into(), retries).await?;
        match reply.status {
            _ if reply.is_success() && reply.body["metadata"].is_object() => Ok(Answer::Committed),
            409 => Ok(Answer::Conflict),
            // A commit to another branch has taken the sequence number.
            400 if reply.cause.contains("sequence number") => Ok(Answer::Conflict),
            _ if reply.is_transient() || reply.is_success() => {
                Ok(reply.transient_answer(self.client.refused("commit to", &reply)))
            }
            _ => Err(self.client.refused("commit to", &reply)),
        }
    }
}
