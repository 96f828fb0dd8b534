//! What `cargo fuzz` runs on any bytes. None of these may panic, hang or take much memory.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use lakepress_core::file::{FileMetadata, Tag};
use lakepress_core::layout::Layout;
use lakepress_core::order::SortKey;
use lakepress_core::schema::Physical;
use lakepress_rewrite::format::compression::Decompressor;
use lakepress_rewrite::format::parquet_rs::{self, with_data_type};
use lakepress_rewrite::format::{chunk_stats, rle, transcode};
use lakepress_rewrite::key_value::{MergedKeys, Part};
use lakepress_rewrite::sample::estimate;
use lakepress_rewrite::{FooterParser, Input, Reading, RewriteOptions, schema_merge};
use parquet::basic::Encoding;
use parquet::data_type::AsBytes;
use rayon::{ThreadPool, ThreadPoolBuilder};
use tokio_util::sync::CancellationToken;

const LIMIT: usize = 1 << 20;

fn open(file: &[u8]) -> Option<FileMetadata> {
    FooterParser::default().metadata_of(file, file.len() as u64).ok()
}

/// Thrift, schemas and footer keys. Two files end to end are united too.
pub fn footer(data: &[u8]) {
    let middle = data.windows(8).position(|window| window == b"PAR1PAR1").map_or(0, |at| at + 4);
    let files = [&data[..middle], &data[middle..]].map(|file| Some((Bytes::copy_from_slice(file), open(file)?)));
    let files: Vec<_> = files.into_iter().flatten().collect();
    let (Some((_, first)), Some((_, last))) = (files.first(), files.last()) else { return };
    files.iter().for_each(|(file, _)| drop(chunk_stats::read(file, file.len() as u64)));
    schema_merge::describe(&first.merge_schema(), &last.merge_schema());
    let Ok(shape) = schema_merge::unite(&first.merge_schema(), &last.merge_schema()) else { return };
    let how = Reading { schema: &shape.schema, page_limit: LIMIT, is_sample: true };
    let mut inputs = Vec::new();
    for (file, _) in &files {
        match Input::open(Arc::new(file.clone()), FooterParser::default().footer_of(file).unwrap(), how) {
            Ok(input) => inputs.push(input),
            Err(error) => assert!(!error.message.contains("united schema"), "{error}"),
        }
    }
    let tag = Tag::default();
    if let Ok(keys) = MergedKeys::new(inputs.iter().map(|input| &*input.footer), &shape.key_value_metadata, &tag) {
        keys.for_file(&Part {
            schema: &shape.schema,
            first_row: 0,
            rows: 9,
            is_only_file: true,
            categories: &|_| Some(200),
        });
    }
}

/// Page headers, levels, dictionaries and plain values, in a whole file; and a trial rewrite of what they hold.
pub fn pages(data: &[u8]) {
    static POOL: LazyLock<ThreadPool> = LazyLock::new(|| ThreadPoolBuilder::new().num_threads(1).build().unwrap());
    let file = Bytes::copy_from_slice(data);
    let Some(metadata) = open(data).filter(|metadata| metadata.rows < 100_000 && metadata.uncompressed < 1 << 24)
    else {
        return;
    };
    let how = Reading { schema: &metadata.schema, page_limit: LIMIT, is_sample: false };
    let Ok(input) = Input::open(Arc::new(file.clone()), FooterParser::default().footer_of(&file).unwrap(), how) else {
        return;
    };
    let key = metadata.schema.leaves.iter().position(|leaf| leaf.is_sortable());
    let task = RewriteOptions {
        pool: &POOL,
        schema: &metadata.schema,
        key_value_metadata: &metadata.key_value_metadata,
        order: &Vec::from_iter(key.map(SortKey::ascending)),
        layout: &Layout::default(),
        // Small enough to cut the larger row groups into slices.
        memory: 1 << 18,
        page_limit: LIMIT,
        bloom_defaults: &[],
        may_copy: true,
        stop: &CancellationToken::new(),
        advance: &|_| {},
    };
    POOL.install(|| {
        if lakepress_rewrite::check_readable(&task, &input).is_ok() {
            let picks = estimate::pick_rows(&[metadata.rows], metadata.rows);
            let _ = estimate::predict(&task, &picks, &[(0, input)].into(), metadata.rows, data.len() as u64);
        }
    });
}

/// Run lengths, bit packing, the delta encodings, split streams, and the framings of LZ4 and LZO.
/// Where the crate decodes the same bytes, it must find the same values.
pub fn encodings(data: &[u8]) {
    use Physical::{ByteArray, Double, Fixed, Int32, Int64};
    let [choice, width, low, high, ref bytes @ ..] = *data else { return };
    let count = usize::from(u16::from_le_bytes([low, high])) % 2000;
    let width = usize::from(width);
    let (physical, encoding) = match choice % 12 {
        0 => return drop(rle::decode(bytes, width, count, &mut Vec::<u8>::new())),
        1 => return drop(rle::decode_obsolete(&mut &*bytes, width % 8 + 1, count, &mut Vec::new())),
        2 => return drop(Decompressor::default().run([3, 5][width % 2], bytes, count)),
        3 => {
            let mut codes = Vec::<u32>::new();
            let mut again = Vec::<u32>::new();
            let mut encoded = Vec::new();
            if rle::decode(bytes, width, count, &mut codes).is_ok() {
                rle::encode(&codes, 32, &mut encoded);
                rle::decode(&encoded, 32, count, &mut again).unwrap();
                assert_eq!(codes, again);
            }
            return;
        }
        4 => (Int32, (5, Encoding::DELTA_BINARY_PACKED)),
        5 => (Int64, (5, Encoding::DELTA_BINARY_PACKED)),
        6 => (ByteArray, (6, Encoding::DELTA_LENGTH_BYTE_ARRAY)),
        7 | 8 => (ByteArray, (7, Encoding::DELTA_BYTE_ARRAY)),
        9 => (Fixed(width + 1), (7, Encoding::DELTA_BYTE_ARRAY)),
        10 => (Fixed(width + 1), (9, Encoding::BYTE_STREAM_SPLIT)),
        _ => (Double, (9, Encoding::BYTE_STREAM_SPLIT)),
    };
    let mut ours = Vec::new();
    if transcode::to_plain(physical, encoding.0, bytes, count, LIMIT, &mut ours).is_err() {
        return;
    }
    let theirs = parquet_rs::guarded(|| {
        with_data_type!(physical, T => parquet_rs::read_values::<T>(physical.width(), encoding.1, bytes.to_vec().into(), count).map(|values| {
            let plain = |value: &[u8]| [&(value.len() as u32).to_le_bytes()[..if physical == ByteArray { 4 } else { 0 }], value].concat();
            values.iter().flat_map(|value| plain(value.as_bytes())).collect::<Vec<_>>()
        }))
    });
    assert!(theirs.is_err() || theirs == Ok(ours));
}
