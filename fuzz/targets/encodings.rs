#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| lakepress_fuzz::encodings(data));
