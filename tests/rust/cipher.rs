//! The encryption of kept originals.

use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use lakepress_core::spill::Source;

use super::fixtures::seeds;
use super::random_table::pick;
use crate::table::plain::cipher::{Cipher, encrypted_size, random_key};

fn all_of(source: &dyn Source) -> lakepress_core::error::Result<Bytes> {
    source.read_range(0, source.size() as usize).map(Bytes::from)
}

#[test]
fn any_range_of_a_file_comes_back_and_no_changed_byte_does() {
    for seed in seeds(60) {
        let random = &mut Rng::with_seed(seed);
        let size = pick(random, &[1, 65_535, 65_536, 65_537, 131_072, 2_200_000]) + pick(random, &[0, 0, 999]);
        let mut plain = vec![0; size];
        random.fill(&mut plain);
        let cipher = Cipher::new(&random_key().unwrap()).unwrap();
        let plain = Bytes::from(plain);
        let encrypted = cipher.encrypt(3, Arc::new(plain.clone()));
        let sealed = all_of(&*encrypted).unwrap();
        assert_eq!(sealed.len() as u64, encrypted_size(size as u64));
        let decrypted = cipher.decrypt(3, Arc::new(sealed.clone()));
        for (source, whole) in [(&encrypted, &sealed), (&decrypted, &plain)] {
            let start = random.usize(..whole.len());
            let end = random.usize(start..=whole.len());
            assert_eq!(source.size(), whole.len() as u64);
            assert!(source.read_range(start as u64, end - start).unwrap() == whole[start..end], "seed {seed}");
        }

        let mut changed = sealed.to_vec();
        changed[random.usize(..sealed.len())] ^= 1;
        let another = Cipher::new(&random_key().unwrap()).unwrap();
        assert!(all_of(&*cipher.decrypt(3, Arc::new(Bytes::from(changed)))).is_err());
        assert!(all_of(&*cipher.decrypt(4, Arc::new(sealed.clone()))).is_err());
        assert!(all_of(&*another.decrypt(3, Arc::new(sealed))).is_err());
    }
}
