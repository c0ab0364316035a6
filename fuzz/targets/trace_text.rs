//! Text traces, plain or compressed. A first line that starts with `!` is the `--trace-format`.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let named = || {
        let (line, rest) =
            bytes.strip_prefix(b"!")?.split_at_checked(bytes.iter().position(|&c| c == b'\n')?)?;
        Some((str::from_utf8(line).ok()?.parse().ok()?, rest))
    };
    let (format, bytes) = named().unwrap_or((loris_traces::Format::Detect, bytes));
    loris_fuzz::read_trace(bytes.to_vec(), &format);
});
