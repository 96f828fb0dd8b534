//! What `convert` parses, against the standard library, `jiff` and the `csv` crate; and its half of the proof.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, ListArray, RecordBatch, StringArray};
use arrow::datatypes::Int64Type;
use fastrand::Rng;
use jiff::Timestamp;
use jiff::tz::Offset;
use lakepress_ingest::settings::{self, Quotes};
use lakepress_ingest::text::csv::{Splitter, Syntax};
use lakepress_ingest::text::{datetime, number};
use lakepress_ingest::{empty_spill_file, types};
use lakepress_rewrite::{Digest, FooterParser, row_totals};

use super::fixtures::seeds;

#[test]
fn numbers_keep_their_digits() {
    for mut rng in seeds(20_000).map(Rng::with_seed) {
        let double = if rng.bool() { f64::from_bits(rng.u64(..)) } else { rng.i32(..) as f64 / 1000.0 };
        for text in [format!("{double:e}"), format!("{double:.16e}")].iter().filter(|_| double.is_finite()) {
            let parsed = number::parse(text, '.').unwrap();
            assert!(parsed.to_double().to_bits() == double.to_bits() && parsed.as_double().is_some(), "{text}");
        }
        let units = rng.i128(..) % 10i128.pow(rng.u32(1..=38));
        let scale = rng.usize(1..9);
        let digits = format!("{:0width$}", units.unsigned_abs(), width = scale + 1);
        let (whole, fraction) = digits.split_at(digits.len() - scale);
        let text = format!("{}{whole}.{fraction}", if units < 0 { "-" } else { "" });
        let parsed = number::parse(&text.replace('.', ","), ',').unwrap();
        assert_eq!((parsed.scaled(scale as i32), parsed.to_double()), (Some(units), text.parse().unwrap()), "{text}");
        assert_eq!(parsed.scaled(scale as i32 - 1).is_some(), units % 10 == 0, "{text}");
        assert!(
            number::plain(text.as_bytes()).is_none_or(|quick| quick == number::Number { is_plain: true, ..parsed }),
            "{text}"
        );
    }
    assert!(number::parse("9007199254740993", '.').unwrap().as_double().is_none());
}

#[test]
fn times_are_read_as_jiff_writes_them() {
    for mut rng in seeds(5000).map(Rng::with_seed) {
        let at = Timestamp::new(rng.i64(-62_000_000_000..253_000_000_000), 0).unwrap();
        let nanos = rng.u32(..1_000_000_000) / 10u32.pow(rng.u32(..10));
        let offset = Offset::from_seconds(rng.i32(-48..=56) * 900).unwrap();
        let text = (at + jiff::SignedDuration::from_nanos(nanos.into())).display_with_offset(offset).to_string();
        let (read, _) = datetime::parse(&text, None, None).unwrap();
        assert_eq!((read.seconds, read.nanos), (at.as_second(), nanos), "{text}");
    }
}

#[test]
fn sound_records_are_split_as_the_csv_crate_does_and_cut_only_between() {
    let syntax = Syntax { delimiter: b',', quotes: Quotes::Double, is_spaced: false };
    let mut sound = 0;
    for mut rng in seeds(5000).map(Rng::with_seed) {
        let fragments = ["a", "é", ",", ",", "\"", "\"\"", "\n", "\r\n", ",\"x,\ny\","];
        let text: String = (0..rng.usize(1..16)).map(|_| fragments[rng.usize(..fragments.len())]).collect();
        let mut splitter = Splitter::new(syntax);
        let mut at = 0;
        let mut ours = Some(Vec::new());
        let mut ends = vec![0];
        while let Some(record) = splitter.record(&text, at, true) {
            let fields = Vec::from_iter(splitter.fields(&text, 0).map(str::to_owned));
            ours = ours.filter(|_| record.is_sound);
            ours.iter_mut().filter(|_| record.end > at).for_each(|rows| rows.push(fields.clone()));
            at = record.next;
            ends.push(at);
            splitter.clear();
        }
        let start = text[..text.floor_char_boundary(rng.usize(..=text.len()))].trim_end_matches('\r');
        assert!(ends.contains(&splitter.last_boundary(start)), "{text:?} after {start:?}");
        if let Some(ours) = ours {
            let reader = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(text.as_bytes());
            let theirs: Vec<Vec<String>> = reader.into_deserialize().map(Result::unwrap).collect();
            assert_eq!(ours, theirs, "{text:?}");
            sound += 1;
        }
    }
    assert!(sound * 4 > seeds(5000).count());
}

#[test]
fn types_and_schemes_are_read_as_they_are_spelt() {
    let nested = "struct<`a b`:array<decimal(9,2)>,`c``,`:map<string,timestamp_ntz(9)>>";
    for text in ["bigint", "timestamp", "timestamp(3)", "uint8", nested] {
        assert_eq!(types::format(&types::parse(text).unwrap()), text);
    }
    assert_eq!(types::column("net price = DOUBLE PRECISION").unwrap().0, "net price");
    assert!(
        ["decimal(39,0)", "array<>", "int(3", &"array<".repeat(9999)].iter().all(|text| types::parse(text).is_err())
    );
    let keys = "region,\"a,b\",dt=day(\"f(x)\")";
    assert_eq!(
        settings::Scheme { partition_by: settings::partition_keys(keys).unwrap(), bucket_by: None }.flags()[1],
        keys
    );
}

#[test]
fn the_sum_of_parsed_rows_sees_every_change_but_their_order() {
    type Row<'a> = (Option<i64>, Option<&'a str>, Option<Vec<Option<i64>>>);
    let digest = |rows: &[Row<'_>]| {
        let lists = ListArray::from_iter_primitive::<Int64Type, _, _>(rows.iter().map(|row| row.2.clone()));
        let columns: [(_, ArrayRef, _); 3] = [
            ("a", Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.0))), true),
            ("b", Arc::new(StringArray::from_iter(rows.iter().map(|row| row.1))), true),
            ("c", Arc::new(lists), true),
        ];
        let batch = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
        let footer = FooterParser::default().footer_of(&empty_spill_file(batch.schema_ref()).unwrap()).unwrap();
        Digest::of(&row_totals(&batch, &footer.schema.leaves).unwrap())
    };
    let first: Row<'_> = (Some(0), Some(""), Some(vec![Some(1), None]));
    let second: Row<'_> = (Some(7), Some("x"), None);
    let whole = digest(&[first.clone(), second.clone()]);
    assert_eq!(whole, digest(&[second.clone(), first.clone()]));
    let changed = [
        [(None, first.1, first.2.clone()), second.clone()],
        [(first.0, None, first.2.clone()), second.clone()],
        [(first.0, first.1, Some(vec![None, Some(1)])), second.clone()],
        [first.clone(), (second.0, second.1, Some(Vec::new()))],
        [(second.0, first.1, first.2.clone()), (first.0, second.1, None)],
    ];
    assert!(changed.iter().all(|rows| digest(rows) != whole));
}
