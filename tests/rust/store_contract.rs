//! What every `Store` must do. One suite, run on disk, on MinIO, on Azurite, on a mock of GCS and on the simulation's stores.

use std::sync::Arc;

use aws_sdk_s3::config::{BehaviorVersion, Credentials, Region};
use bytes::Bytes;
use futures::future::join_all;
use lakepress_core::error::{Kind, Result};
use lakepress_core::file::{Entry, Protection};

use super::simulation::disk::{FLAVOURS, Flavour};
use super::simulation::process::{Process, World};
use super::simulation::store::MemoryStore;
use crate::store::address::{Address, Cloud};
use crate::store::{Access, Location, Read, Retired, Slot, Staged};

struct Suite(Location);

fn kind<T>(result: Result<T>) -> Option<Kind> {
    result.err().map(|error| error.kind)
}

impl Suite {
    fn slot(&self, folder: &str, name: &str) -> Slot {
        Slot { key: self.0.key(&format!("{folder}{name}")), holding: self.0.key(&format!("held/{folder}{name}")) }
    }

    async fn stage(&self, folder: &str, name: &str, bytes: &[u8]) -> (Slot, Staged) {
        let slot = self.slot(folder, name);
        let body = Arc::new(Bytes::copy_from_slice(bytes));
        let staged = self.0.store.stage(&slot, Some(body), &Protection::default()).await.unwrap();
        (slot, staged)
    }

    async fn put(&self, folder: &str, name: &str, bytes: &[u8]) -> Entry {
        self.0.store.remove(vec![self.slot(folder, name).key]).await.unwrap();
        self.0.store.publish(vec![self.stage(folder, name, bytes).await]).await.unwrap();
        self.0.store.list(&self.0.key(folder)).await.unwrap().file(name).unwrap().clone()
    }

    async fn get(&self, name: &str) -> Result<Bytes> {
        Ok(self.0.store.read(Read::whole(self.0.key(name))).await?.bytes)
    }

    async fn names(&self, folder: &str) -> Vec<String> {
        self.0.store.list(&self.0.key(folder)).await.unwrap().entries().map(|entry| entry.name.clone()).collect()
    }

    async fn listings_are_exact(&self) {
        let store = &self.0.store;
        let names = ["a b", "a#1", "a%2F", "a%25", "a+b", "a?&<>", "é"];
        for name in names {
            assert_eq!(self.put("list/", name, name.as_bytes()).await.size, name.len() as u64);
            assert_eq!(self.get(&format!("list/{name}")).await.unwrap(), name);
        }
        self.put("list/sub/", "deep", b"1").await;
        self.put("list_old/", "other", b"1").await;
        let mut sorted = names;
        sorted.sort_unstable();
        assert_eq!(self.names("list/").await, sorted);
        assert_eq!(store.list(&self.0.key("list/")).await.unwrap().folders, ["sub"]);
        assert!(self.names("absent/").await.is_empty());
        let tree = store.list_tree(&self.0.key("list/"), usize::MAX).await.unwrap();
        assert!(tree.len() == names.len() + 1 && tree.iter().any(|entry| entry.name == "sub/deep"));
        assert_eq!(store.list_tree(&self.0.key("list/"), 2).await.unwrap().len(), 2);
        for (key, is_there) in
            [("list/a b", true), ("list/sub/", true), ("list/sub", false), ("list/a", false), ("lis/", false)]
        {
            assert_eq!(store.exists(&self.0.key(key)).await.unwrap(), is_there, "{key}");
        }
        store.remove_tree(&self.0.key("list/")).await.unwrap();
        assert_eq!((self.names("list/").await.len(), self.names("list_old/").await.len()), (0, 1));
    }

    async fn reads_are_conditional(&self) {
        let store = &self.0.store;
        let listed = Read::listed(&self.0.key("read/"), &self.put("read/", "a", b"0123456789").await);
        assert_eq!(store.read(listed.part(2..5)).await.unwrap().bytes, "234");
        assert_eq!(kind(store.read(listed.part(8..12)).await), Some(Kind::Changed));
        self.put("read/", "a", b"9876543210!").await;
        let results =
            store.read_all(vec![listed, Read::whole(self.0.key("read/b")), Read::whole(self.0.key("read/a"))]);
        assert_eq!(
            results.await.into_iter().map(kind).collect::<Vec<_>>(),
            [Some(Kind::Changed), Some(Kind::NotFound), None]
        );
    }

    async fn one_of_many_creates_wins(&self) {
        let store = &self.0.store;
        let key = self.0.key("create/record.json");
        let results = join_all((0..8).map(|number: u8| store.create(&key, vec![number].into()))).await;
        let kinds: Vec<_> = results.into_iter().map(kind).collect();
        assert_eq!(kinds.iter().filter(|kind| **kind == Some(Kind::Exists)).count(), 7, "{kinds:?}");
        assert_eq!(kinds[usize::from(self.get("create/record.json").await.unwrap()[0])], None);
        store.remove(vec![key.clone(), self.0.key("create/absent")]).await.unwrap();
        store.create(&key, Bytes::new()).await.unwrap();
    }

    async fn an_overwrite_leaves_one_whole_file(&self) {
        for content in ["the first, and the longer", "the second"] {
            self.0.store.overwrite(&self.0.key("overwrite/hint"), content.into()).await.unwrap();
            assert_eq!(self.get("overwrite/hint").await.unwrap(), content);
        }
        assert_eq!(self.names("overwrite/").await, ["hint"]);
    }

    async fn a_staged_file_is_unseen_until_it_is_published(&self) {
        let store = &self.0.store;
        let large: Vec<u8> = (0..13_000_000u32).map(|index| (index % 251) as u8).collect();
        let files = vec![self.stage("stage/", "large", &large).await, self.stage("stage/", "large.2", b"").await];
        let fenced = self.stage("stage/", "larg", b"late").await;
        assert!(self.names("stage/").await.is_empty());
        store.unstage(&[fenced.0.clone(), self.slot("stage/", "unused")]).await.unwrap();
        assert_eq!(kind(store.publish(vec![fenced]).await), Some(Kind::NotFound));
        store.publish(files.clone()).await.unwrap();
        store.unstage(&[files[0].0.clone()]).await.unwrap();
        assert_eq!(self.names("stage/").await, ["large", "large.2"]);
        assert!(self.get("stage/large").await.unwrap() == large);

        let second = self.stage("stage/", "large.2", b"usurper").await;
        assert_eq!(kind(store.publish(vec![second.clone()]).await), Some(Kind::Exists));
        assert_eq!(self.get("stage/large.2").await.unwrap(), "");
        store.unstage(&[second.0]).await.unwrap();
    }

    async fn retiring_can_be_repeated(&self, is_guarded: bool) {
        let store = &self.0.store;
        let mut files = Vec::new();
        for name in ["same", "overwritten"] {
            files.push((self.slot("retire/", name), self.put("retire/", name, b"old").await.identity));
        }
        self.put("retire/", "overwritten", b"newer").await;
        files.truncate(if is_guarded { 2 } else { 1 });
        for _ in 0..2 {
            let outcomes: Vec<_> = store.retire(files.clone()).await.into_iter().map(Result::unwrap).collect();
            assert_eq!(outcomes, [Retired::Gone, Retired::Changed][..files.len()]);
            assert_eq!(self.names("retire/").await, ["overwritten"]);
            assert_eq!(self.get("retire/overwritten").await.unwrap(), "newer");
            assert_eq!(self.get("held/retire/same").await.ok(), store.keeps_retired().then_some("old".into()));
        }
    }

    /// `is_guarded` says whether the store checks what it deletes.
    async fn run(&self, is_guarded: bool) {
        self.listings_are_exact().await;
        self.reads_are_conditional().await;
        self.one_of_many_creates_wins().await;
        self.an_overwrite_leaves_one_whole_file().await;
        self.a_staged_file_is_unseen_until_it_is_published().await;
        self.retiring_can_be_repeated(is_guarded).await;
        let [root, partition, state] = ["", "retire/", "state/"].map(|folder| self.0.key(folder));
        self.0.store.check_access(&root, &partition, Some(&state)).await.unwrap();
        assert_eq!(self.names("retire/").await, ["overwritten"]);
    }
}

#[tokio::test]
async fn on_disk() {
    let folder = tempfile::tempdir().unwrap();
    Suite(Address::Local(folder.path().into()).open(&Access::default()).await.unwrap()).run(true).await;
}

#[tokio::test]
async fn on_minio() {
    let Ok(endpoint) = std::env::var("LAKEPRESS_TEST_ENDPOINT") else {
        return eprintln!("skipped: this needs the MinIO that scripts/test starts");
    };
    let [key, secret] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|name| std::env::var(name).unwrap());
    let config = aws_sdk_s3::Config::builder()
        .behavior_version(BehaviorVersion::latest())
        .region(Region::new("us-east-1"))
        .credentials_provider(Credentials::new(key, secret, None, None, "test"))
        .endpoint_url(&endpoint)
        .force_path_style(true);
    let bucket = format!("contract-{:x}", fastrand::u64(..));
    aws_sdk_s3::Client::from_conf(config.build()).create_bucket().bucket(&bucket).send().await.unwrap();
    let options = Access { endpoint: Some(endpoint), ..Access::default() };
    Suite(
        Address::Remote { cloud: Cloud::S3, host: None, bucket, folder: "suite/".into() }.open(&options).await.unwrap(),
    )
    .run(false)
    .await;
}

/// `variable` names the server, which has a bucket `contract`.
async fn on_cloud(cloud: Cloud, variable: &str) {
    let Ok(endpoint) = std::env::var(variable) else {
        return eprintln!("skipped: this needs the server that scripts/test starts");
    };
    let address =
        Address::Remote { cloud, host: None, bucket: "contract".into(), folder: format!("{:x}/", fastrand::u64(..)) };
    Suite(address.open(&Access { endpoint: Some(endpoint), ..Access::default() }).await.unwrap()).run(true).await;
}

#[tokio::test]
async fn on_azurite() {
    on_cloud(Cloud::Azure, "LAKEPRESS_TEST_AZURE").await;
}

#[tokio::test]
async fn on_the_mock_of_gcs() {
    on_cloud(Cloud::Google, "LAKEPRESS_TEST_GCS").await;
}

#[tokio::test(start_paused = true)]
async fn in_the_simulation() {
    for flavour in FLAVOURS {
        let store = Arc::new(MemoryStore::new(&Arc::new(Process::new(&World::new(flavour, None), 0, 0))));
        Suite(Location { store, folder: "suite/".into() }).run(flavour != Flavour::Unconditional).await;
    }
}
