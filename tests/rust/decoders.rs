//! The decoders that are ours, on good bytes and on damaged ones.

use bytes::Bytes;
use fastrand::Rng;
use parquet::file::metadata::ParquetMetaDataReader;

use super::fixtures::{Rewrite, seeds};
use super::random_table::{self, pick};
use crate::rewrite::Inspector;
use crate::rewrite::format::rle;

#[test]
fn packed_runs_round_trip_at_every_width() {
    for seed in seeds(640) {
        let random = &mut Rng::with_seed(seed);
        let width = 1 + seed as usize % 32;
        let mut values = Vec::new();
        for _ in 0..random.usize(..60) {
            values.extend(std::iter::repeat_n(random.u32(..) >> (32 - width), pick(random, &[1, 1, 1, 7, 8, 9, 100])));
        }
        let (mut bytes, mut decoded) = (Vec::new(), Vec::<u32>::new());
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
        let (ours, theirs) = (
            Inspector::default().footer_of(file).unwrap(),
            ParquetMetaDataReader::new().parse_and_finish(file).unwrap(),
        );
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
                let (at, noise) = (random.usize(..bytes.len()), random.u8(..));
                bytes[at] = pick(random, &[0, 0xff, 0x7f, noise, bytes[at] ^ 1]);
            }
            refused +=
                usize::from(Rewrite { memory: 64 << 20, ..Rewrite::default() }.run(&[Bytes::from(bytes)]).is_err());
        }
    }
    assert!(refused > seeds(150).count(), "only {refused} were refused");
}
