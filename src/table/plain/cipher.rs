//! This module encrypts kept originals in a cloud, where a policy on the table's prefix does not cover the state's. The
//! result is a stored format.
//!
//! Each file is cut into chunks of 64 KiB, and each is sealed by AES-256-GCM. A key serves one swap. The nonce is the
//! file's index among the swap's inputs and the chunk's number, so no chunk can stand in for another.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::digest::{Context, SHA256};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use lakepress_core::error::{Error, Result};
use lakepress_core::file::Key;
use lakepress_core::spill::{Source, check_range};

const CHUNK: u64 = 64 << 10;
const TAG: u64 = 16;
const SEALED_CHUNK: u64 = CHUNK + TAG;

pub fn random_key() -> Result<Key> {
    let mut bytes = [0; 32];
    aws_lc_rs::rand::fill(&mut bytes).map_err(|_| Error::failed("the system gives no random bytes for a key"))?;
    Ok(Key(BASE64_STANDARD.encode(bytes)))
}

/// Derives a key that only someone who has both the label and the secret can know.
pub fn derived_key(label: &str, secret: &[u8]) -> Key {
    let mut hash = Context::new(&SHA256);
    hash.update(label.as_bytes());
    hash.update(secret);
    Key(BASE64_STANDARD.encode(hash.finish()))
}

pub fn encrypted_size(size: u64) -> u64 {
    size + TAG * size.div_ceil(CHUNK)
}

#[derive(Clone)]
pub struct Cipher(Arc<LessSafeKey>);

impl Cipher {
    pub fn new(key: &Key) -> Result<Self> {
        let key = BASE64_STANDARD.decode(&key.0).ok().and_then(|bytes| UnboundKey::new(&AES_256_GCM, &bytes).ok());
        let key = key.ok_or_else(|| Error::unsupported("the key in its new files' footers is malformed"))?;
        Ok(Self(Arc::new(LessSafeKey::new(key))))
    }

    pub fn encrypt(&self, index: usize, plain: Arc<dyn Source>) -> Arc<dyn Source> {
        Arc::new(Encrypted(File { cipher: self.clone(), index, bytes: plain }))
    }

    pub fn decrypt(&self, index: usize, sealed: Arc<dyn Source>) -> Arc<dyn Source> {
        Arc::new(Decrypted(File { cipher: self.clone(), index, bytes: sealed }))
    }
}

struct File {
    cipher: Cipher,
    index: usize,
    bytes: Arc<dyn Source>,
}

impl File {
    fn nonce(&self, chunk: u64) -> Nonce {
        let mut nonce = [0; 12];
        nonce[..4].copy_from_slice(&(self.index as u32).to_be_bytes());
        nonce[4..].copy_from_slice(&chunk.to_be_bytes());
        Nonce::assume_unique_for_key(nonce)
    }

    /// Fills `buffer` from `offset` of what `convert` makes of the chunks, which it turns from `from` bytes into `to`.
    fn read(
        &self,
        [from, to]: [u64; 2],
        offset: u64,
        mut buffer: &mut [u8],
        convert: impl Fn(Nonce, &mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        /// This bounds the memory, while a remote file is still read in few requests.
        const CHUNKS_AT_ONCE: u64 = 32;
        let mut number = offset / to;
        let mut skipped = (offset % to) as usize;
        let mut chunk = Vec::new();
        while !buffer.is_empty() {
            let count = ((skipped + buffer.len()) as u64).div_ceil(to).min(CHUNKS_AT_ONCE);
            let length = (count * from).min(self.bytes.size() - number * from);
            for bytes in self.bytes.read_range(number * from, length as usize)?.chunks(from as usize) {
                bytes.clone_into(&mut chunk);
                convert(self.nonce(number), &mut chunk)?;
                let (head, rest) = buffer.split_at_mut(buffer.len().min(chunk.len() - skipped));
                head.copy_from_slice(&chunk[skipped..][..head.len()]);
                buffer = rest;
                number += 1;
                skipped = 0;
            }
        }
        Ok(())
    }
}

struct Encrypted(File);

impl Source for Encrypted {
    fn size(&self) -> u64 {
        encrypted_size(self.0.bytes.size())
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        check_range(self.size(), offset, buffer.len())?;
        self.0.read([CHUNK, SEALED_CHUNK], offset, buffer, |nonce, chunk| {
            let sealed = self.0.cipher.0.seal_in_place_append_tag(nonce, Aad::empty(), chunk);
            sealed.map_err(|_| Error::failed("an original cannot be encrypted"))
        })
    }
}

struct Decrypted(File);

impl Source for Decrypted {
    fn size(&self) -> u64 {
        let sealed = self.0.bytes.size();
        sealed.saturating_sub(TAG * sealed.div_ceil(SEALED_CHUNK))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        check_range(self.size(), offset, buffer.len())?;
        self.0.read([SEALED_CHUNK, CHUNK], offset, buffer, |nonce, chunk| {
            let opened = self.0.cipher.0.open_in_place(nonce, Aad::empty(), chunk).map(|plain| plain.len());
            chunk.truncate(
                opened.map_err(|_| Error::unsupported("a kept original is not as it was, and cannot be decrypted"))?,
            );
            Ok(())
        })
    }
}
