//! The proof must stop outputs that are valid Parquet and hold the wrong thing.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use arrow::array::{Int64Array, ListArray, StringArray};
use arrow::datatypes::Int32Type;
use bytes::Bytes;
use lakepress_core::codec::Codec;
use lakepress_core::error::Kind;
use lakepress_core::layout::Layout;
use lakepress_rewrite::Failure;

use super::fixtures::{Rewrite, ascending};
use super::rewrite::file_of;
use crate::commands::compact;
use crate::config::Settings;
use crate::model::event::Event;
use crate::model::summary::Code;
use crate::runtime::actor::Actor;
use crate::runtime::machine::ThisMachine;
use crate::runtime::session::Session;
use crate::store::address::Address;
use crate::table::addresses::Addresses;

#[derive(Clone)]
struct Row {
    key: i64,
    amount: Option<i64>,
    name: String,
    tags: Vec<i32>,
}

type Change = fn(&mut Vec<Row>);

fn rows() -> Vec<Row> {
    (0..100)
        .map(|row| Row {
            key: row,
            amount: (row != 20 && row != 50).then_some(1000 + row),
            name: format!("name-{}", row % 5),
            tags: vec![row as i32, 500 + row as i32],
        })
        .collect()
}

fn file(rows: &[Row]) -> Bytes {
    let tags = rows.iter().map(|row| Some(row.tags.iter().copied().map(Some)));
    file_of(vec![
        ("key", Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.key)))),
        ("amount", Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.amount)))),
        ("name", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.name)))),
        ("tags", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(tags))),
    ])
}

fn plain() -> Rewrite {
    Rewrite { layout: Layout { codec: Codec::None, ..Settings::default().layout }, ..Rewrite::default() }
}

fn refusal(tamper: impl Fn(&mut Vec<u8>) + Sync + 'static) -> Option<String> {
    // A long footer key leaves room to put a slightly larger file in the output's place.
    let padded = super::oracle::write(&super::oracle::read(&[file(&rows())]), {
        let padding = parquet::file::metadata::KeyValue::new("padding".into(), " ".repeat(200));
        parquet::file::properties::WriterProperties::builder().set_key_value_metadata(Some(vec![padding])).build()
    });
    match (Rewrite { order: vec![ascending(0)], tamper: Some(Box::new(tamper)), ..plain() }).run(&[padded]) {
        Ok(_) => None,
        Err(Failure::Other(error)) if error.is(Kind::Proof) => Some(error.message),
        Err(other) => panic!("{other:?}"),
    }
}

/// Puts a well-formed output of other rows, with right checksums and statistics, in the place of the true one.
fn forgery(change: impl Fn(&mut Vec<Row>)) -> impl Fn(&mut Vec<u8>) + Send + Sync + 'static {
    let mut rows = rows();
    change(&mut rows);
    let forged = plain().run(&[file(&rows)]).unwrap().remove(0);
    move |bytes| {
        let footer_length = u32::from_le_bytes(forged[forged.len() - 8..][..4].try_into().unwrap()) as usize;
        let (body, footer) = forged.split_at(forged.len() - 8 - footer_length);
        *bytes = [body, &vec![0; bytes.len() - forged.len()], footer].concat();
    }
}

fn refusal_of(change: impl Fn(&mut Vec<Row>)) -> Option<String> {
    refusal(forgery(change))
}

/// A whole run on disk, whose staged output is forged. Its code, and whether the inputs are as they were.
async fn run_with_forgery(change: Change) -> (Code, bool) {
    let folder = tempfile::tempdir().unwrap();
    let table = folder.path().join("t");
    let staged = folder.path().join("_lakepress/t/staged");
    fs::create_dir(&table).unwrap();
    for (number, rows) in rows().chunks(50).enumerate() {
        fs::write(table.join(format!("{number}.parquet")), file(rows)).unwrap();
    }
    let forge = forgery(change);
    let first_in = |folder: &Path| fs::read_dir(folder).unwrap().next().map(|entry| entry.unwrap().path());
    let swaps = staged.clone();
    let observer = move |event: Event<'_>| {
        if let Event::Written = event {
            // The marker is staged beside it.
            let mut files = fs::read_dir(first_in(&swaps).unwrap()).unwrap().map(|entry| entry.unwrap().path());
            let path = files.find(|path| fs::read(path).is_ok_and(|bytes| bytes.starts_with(b"PAR1"))).unwrap();
            let mut bytes = fs::read(&path).unwrap();
            forge(&mut bytes);
            fs::write(path, bytes).unwrap();
        }
    };
    let address = Address::Local(table);
    let top = address.open(&Default::default()).await.unwrap();
    let before = top.list().await.unwrap().files;
    let session =
        Session::new(Actor::of_new_run(Arc::new(ThisMachine::default())), Arc::new(observer), Default::default());
    let settings = Settings { layout: plain().layout, any_names: true, ..Settings::default() };
    let set = compact::open(&session, &Addresses::of(address), settings).await.unwrap();
    let code = compact::execute(compact::plan(set).await.unwrap()).await.unwrap().tables[0].partitions[0].verdict.code;
    assert_eq!(first_in(&staged), None);
    (code, top.list().await.unwrap().files == before)
}

#[tokio::test]
async fn a_run_whose_staged_output_is_wrong_leaves_its_inputs_untouched() {
    assert_eq!(run_with_forgery(|_| {}).await, (Code::SmallFiles, false));
    let changes: [Change; 3] = [
        |rows| rows[7].amount = Some(1007 ^ 1),
        |rows| drop(rows.remove(7)),
        |rows| (rows[7].amount, rows[8].amount) = (rows[8].amount, rows[7].amount),
    ];
    for change in changes {
        assert_eq!(run_with_forgery(change).await, (Code::ProofFailed, true));
    }
}

#[test]
fn the_same_rows_pass() {
    assert_eq!(refusal_of(|_| {}), None);
}

#[test]
fn other_rows_are_stopped() {
    let changes: [(&str, Change); 8] = [
        ("a flipped value", |rows| rows[7].amount = Some(1007 ^ 1)),
        ("a changed string", |rows| rows[7].name = "name-3".into()),
        ("two values swapped between rows", |rows| (rows[7].amount, rows[8].amount) = (rows[8].amount, rows[7].amount)),
        ("a null moved", |rows| (rows[50].amount, rows[51].amount) = (rows[51].amount, None)),
        ("a null made zero", |rows| (rows[50].amount, rows[0].amount) = (Some(0), None)),
        ("a row doubled and another lost", |rows| rows[8] = rows[7].clone()),
        ("a list reordered", |rows| rows[7].tags.reverse()),
        ("an item moved to the next row", |rows| {
            let item = rows[7].tags.pop().unwrap();
            rows[8].tags.insert(0, item);
        }),
    ];
    for (name, change) in changes {
        assert_eq!(
            refusal_of(change).as_deref(),
            Some("the new files failed the proof: their rows are not those of the old ones"),
            "{name}"
        );
    }
}

#[test]
fn a_dropped_row_is_stopped() {
    assert!(refusal_of(|rows| drop(rows.remove(7))).unwrap().ends_with("they hold 99 rows, and the old ones 100"));
}

#[test]
fn the_right_rows_in_the_wrong_order_are_stopped() {
    assert!(refusal_of(|rows| rows.swap(7, 8)).unwrap().ends_with("rows are out of order"));
}

#[test]
fn a_bound_that_leaves_out_a_value_is_stopped() {
    // The greatest amount stands twice in the footer, before that in the column index, and first in its page.
    let cases = [
        (0..2, "statistics leave out a value"),
        (1..2, "two pairs of bounds differ"),
        (2..3, "statistics leave out a value"),
        (3..4, "checksum mismatch"),
    ];
    for (from_end, expected) in cases {
        let message = refusal(move |bytes| {
            let places = (0..bytes.len()).rev().filter(|&at| bytes[at..].starts_with(&1099i64.to_le_bytes()));
            for &at in &Vec::from_iter(places)[from_end.clone()] {
                bytes[at] -= 1;
            }
        });
        assert!(message.as_ref().is_some_and(|message| message.ends_with(expected)), "{message:?}");
    }
}
