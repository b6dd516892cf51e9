//! libFuzzer's way into the targets. `tests/fuzz/run` builds and starts it.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| countersign::fuzz::run(input));
