//! The decoders that are ours, on good bytes and on damaged ones.

use std::fs;
use std::path::Path;

use bytes::Bytes;
use fastrand::Rng;
use lakepress_core::codec::Codec;
use lakepress_core::schema::{Collation, Physical};
use lakepress_rewrite::FooterParser;
use lakepress_rewrite::column::min_max::{self, Heads};
use lakepress_rewrite::format::compression::{Body, Compressor, Decompressor, Effort};
use lakepress_rewrite::format::{rle, transcode};
use parquet::file::metadata::ParquetMetaDataReader;

use super::fixtures::{Rewrite, seeds};
use super::fuzz;
use super::random_table::{self, pick};

#[test]
fn packed_runs_round_trip_at_every_width() {
    for seed in seeds(640) {
        let random = &mut Rng::with_seed(seed);
        let width = 1 + seed as usize % 32;
        let mut values = Vec::new();
        for _ in 0..random.usize(..60) {
            values.extend(std::iter::repeat_n(random.u32(..) >> (32 - width), pick(random, &[1, 1, 1, 7, 8, 9, 100])));
        }
        let mut bytes = Vec::new();
        let mut decoded = Vec::<u32>::new();
        rle::encode(&values, width, &mut bytes);
        rle::decode(&bytes, width, values.len(), &mut decoded).unwrap();
        assert_eq!(decoded, values, "seed {seed}");
        assert!(rle::decode(&bytes, width, values.len() + 8, &mut decoded).is_err(), "seed {seed}");
    }
}

#[test]
fn bits_are_packed_as_the_format_describes() {
    let mut bytes = Vec::new();
    rle::encode(&[0u8, 1, 2, 3, 4, 5, 6, 7], 3, &mut bytes);
    assert_eq!(bytes, [0b11, 0b1000_1000, 0b1100_0110, 0b1111_1010]);
}

#[test]
fn footers_are_read_as_the_crate_reads_them() {
    for seed in seeds(100) {
        let file = &random_table::files(&mut Rng::with_seed(seed), 400)[0];
        let ours = FooterParser::default().footer_of(file).unwrap();
        let theirs = ParquetMetaDataReader::new().parse_and_finish(file).unwrap();
        let our_leaves = ours.schema.leaves.iter().map(|leaf| (leaf.name(), leaf.max_def.into(), leaf.max_rep.into()));
        let their_leaves = theirs
            .file_metadata()
            .schema_descr()
            .columns()
            .iter()
            .map(|column| (column.path().string(), column.max_def_level(), column.max_rep_level()));
        assert!(our_leaves.eq(their_leaves), "seed {seed}");
        let our_chunks = ours
            .row_groups
            .iter()
            .flat_map(|group| group.chunks.iter().map(|chunk| (group.rows, (chunk.offset, chunk.length), chunk.slots)));
        let their_chunks = theirs.row_groups().iter().flat_map(|group| {
            group.columns().iter().map(|chunk| (group.num_rows() as u64, chunk.byte_range(), chunk.num_values() as u64))
        });
        assert!(our_chunks.eq(their_chunks), "seed {seed}");
    }
}

#[test]
fn damaged_files_are_refused_or_rewritten_and_never_panic() {
    let mut refused = 0;
    for seed in seeds(150) {
        let random = &mut Rng::with_seed(seed);
        let file = random_table::files(random, 60).remove(0);
        for _ in 0..12 {
            let mut bytes = file.to_vec();
            for _ in 0..random.usize(1..4) {
                let at = random.usize(..bytes.len());
                let noise = random.u8(..);
                bytes[at] = pick(random, &[0, 0xff, 0x7f, noise, bytes[at] ^ 1]);
            }
            refused +=
                usize::from(Rewrite { memory: 64 << 20, ..Rewrite::default() }.run(&[Bytes::from(bytes)]).is_err());
        }
    }
    assert!(refused > seeds(150).count(), "only {refused} were refused");
}

#[test]
fn obsolete_levels_start_at_the_highest_bit() {
    let mut bytes = &[0b0000_0101, 0b0011_1001, 0b0111_0111, 9][..];
    let mut levels = Vec::new();
    rle::decode_obsolete(&mut bytes, 3, 8, &mut levels).unwrap();
    assert_eq!((&levels[..], bytes), (&[0, 1, 2, 3, 4, 5, 6, 7][..], &[9][..]));
    assert!(rle::decode_obsolete(&mut bytes, 3, 3, &mut levels).is_err());
}

#[test]
fn lzo_in_each_of_its_framings() {
    // As liblzo2 compresses it.
    let text = "many small files, ".repeat(20).into_bytes();
    let block = &b"#many small files,  \x006D\x00\x11\x00\x00"[..];
    let size = |size: usize| (size as u32).to_be_bytes();
    let hadoop = [&size(2 * text.len())[..], &size(block.len()), block, &size(block.len()), block].concat();
    let python = [&[0xf0][..], &size(text.len()), block].concat();
    for (page, text) in [(&hadoop[..], text.repeat(2)), (&python, text.clone()), (block, text)] {
        assert_eq!(Decompressor::default().run(3, page, text.len()).unwrap(), text);
        assert!(Decompressor::default().run(3, page, text.len() + 1).is_err());
    }
}

#[test]
fn a_delta_page_that_claims_billions_of_values_is_refused() {
    // Blocks of 128 in 4 parts, and then a count of 2^31 - 1.
    let page = [0x80, 0x01, 0x04, 0xff, 0xff, 0xff, 0xff, 0x07, 0x00];
    for (physical, encoding) in [(Physical::Int64, 5), (Physical::ByteArray, 6), (Physical::ByteArray, 7)] {
        let mut plain = Vec::new();
        assert!(transcode::to_plain(physical, encoding, &page, 3, 1 << 20, &mut plain).is_err());
        assert_eq!(plain.capacity(), 0);
    }
}

/// What the fuzzer has found, and its targets on good files, of which `LAKEPRESS_FUZZ_CORPUS` gets copies to start from.
#[test]
fn fuzz_targets() {
    let check = |name: &str, bytes: &[u8]| match name.split('-').next() {
        Some("footer") => fuzz::footer(bytes),
        Some("pages") => fuzz::pages(bytes),
        _ => fuzz::encodings(bytes),
    };
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/found")).into_iter().flatten() {
        let entry = entry.unwrap();
        check(entry.file_name().to_str().unwrap(), &fs::read(entry.path()).unwrap());
    }
    for seed in seeds(100) {
        let random = &mut Rng::with_seed(seed);
        let pair = [random_table::files(random, 2).remove(0), random_table::files(random, 40).remove(0)];
        let noise: Vec<_> =
            [seed as u8, 3, 9, 0, 0x80, 1, 4, 9].into_iter().chain((0..99).map(|_| random.u8(..4))).collect();
        for (target, bytes) in [("footer", &pair.concat()[..]), ("pages", &pair[1]), ("encodings", &noise)] {
            check(target, bytes);
            if let Some(folder) =
                std::env::var_os("LAKEPRESS_FUZZ_CORPUS").map(|corpus| Path::new(&corpus).join(target))
            {
                fs::create_dir_all(&folder).unwrap();
                fs::write(folder.join(seed.to_string()), bytes).unwrap();
            }
        }
    }
}

#[test]
fn the_least_and_greatest_strings_are_those_of_a_plain_search() {
    for seed in seeds(500) {
        let random = &mut Rng::with_seed(seed);
        let prefix = vec![b'p'; random.usize(..30)];
        let longest = pick(random, &[3, 10, 20, 40]);
        let string = |_| {
            let shared = if random.u8(..50) == 0 { random.usize(..=prefix.len()) } else { prefix.len() };
            let rest = (0..random.usize(..longest)).map(|_| pick(random, &[0, 0, 0, 0, 1, 255]));
            prefix[..shared].iter().copied().chain(rest).collect()
        };
        let strings: Vec<Vec<u8>> = (0..1 + seed % 90).map(string).collect();
        let all = || strings.iter().map(Vec::as_slice);
        let entry = |code: usize| &strings[code][..];
        let expected = all().min().zip(all().max()).map(<[_; 2]>::from);
        assert_eq!(min_max::of_values(Collation::Bytes, all()), expected, "seed {seed}");
        let codes = Vec::from_iter(0..strings.len() as u32);
        assert_eq!(Heads::of(Collation::Bytes, all()).extremes(&codes, entry), expected, "seed {seed}");
    }
}

#[test]
fn frames_of_prefixes_hold_any_page() {
    let mut compressor = Compressor::default();
    let mut size_of = |page: &[u8], values_start: usize| {
        let body = Body { bytes: page, breaks: &[], values_start };
        let frame = compressor.run(Codec::Zstd(None), Effort::Prefixes, body).unwrap();
        assert!(zstd::bulk::decompress(frame, page.len()).unwrap() == page);
        frame.len()
    };
    let plain = |value: &[u8]| [&(value.len() as u32).to_le_bytes(), value].concat();
    for seed in seeds(150) {
        let random = &mut Rng::with_seed(seed);
        let mut page = vec![7; pick(random, &[0, 5, 131_070, 200_000])];
        let start = page.len();
        let size = pick(random, &[0, 9, 3000, 400_000]);
        let longest = pick(random, &[2, 40, 150_000]);
        let mut value = Vec::new();
        while page.len() < start + size {
            value.truncate(random.usize(..=2 * value.len()));
            value.extend((value.len()..random.usize(..longest)).map(|_| random.u8(..4)));
            page.extend(plain(&value).repeat(pick(random, &[1, 1, 2, 1 + 2000 / longest])));
        }
        size_of(&page, start);
        // Neither the wrong start nor an end that is cut off does harm.
        size_of(&page[..random.usize(..=page.len())], random.usize(..start + 9));
    }
    let random = &mut Rng::with_seed(0);
    let ids: Vec<_> = (0..20_000).flat_map(|_| plain(format!("{:032x}", random.u128(..)).as_bytes())).collect();
    assert!(size_of(&ids, 0) < 20_000 * 33 / 2 + 2000);
}
