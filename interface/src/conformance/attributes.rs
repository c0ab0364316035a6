//! Scenarios for attributes and hints.

use super::subject::{Subject, id, pattern};
use crate::{ATTRIBUTE_KEY_BYTES_MAX, ATTRIBUTE_VALUE_BYTES_MAX, Error, Hint};

scenarios![
    an_attribute_is_set_replaced_and_removed,
    keys_are_listed_by_prefix_in_byte_order,
    keys_and_values_have_limits,
    attributes_and_contents_are_apart,
    a_hint_is_an_attribute,
];

fn an_attribute_is_set_replaced_and_removed(files: &Subject) {
    let (file, other) = (files.file(1, b""), files.file(2, b""));
    for length in [5, 0, 30_000, 700, 4096, 1] {
        let value = pattern(length, length);
        files.set_attribute(file, b"key", Some(&value)).unwrap();
        assert!(files.attribute(file, b"key").unwrap() == Some(value), "a value of {length} bytes");
        assert_eq!(files.attribute_keys(file, b"").unwrap(), [b"key"]);
    }
    assert_eq!(files.attribute(other, b"key").unwrap(), None);
    for _ in 0..2 {
        files.set_attribute(file, b"key", None).unwrap();
        assert_eq!(files.attribute(file, b"key").unwrap(), None);
    }
    assert!(files.attribute_keys(file, b"").unwrap().is_empty());
}

fn keys_are_listed_by_prefix_in_byte_order(files: &Subject) {
    let file = files.file(1, b"");
    let keys: [&[u8]; 8] = [b"\0", b"a", b"a\0", b"ab", b"a\xff", b"b", b"\xff", b"\xff\xff"];
    for key in keys.iter().rev() {
        files.set_attribute(file, key, Some(key)).unwrap();
    }
    assert_eq!(files.attribute_keys(file, b"").unwrap(), keys);
    assert_eq!(files.attribute_keys(file, b"a").unwrap(), keys[1..5]);
    assert_eq!(files.attribute_keys(file, b"\xff").unwrap(), keys[6..]);
    assert!(files.attribute_keys(file, b"c").unwrap().is_empty());
    for key in keys {
        assert_eq!(files.attribute(file, key).unwrap().unwrap(), key);
    }
}

fn keys_and_values_have_limits(files: &Subject) {
    let file = files.file(1, b"");
    let key = [b'k'; ATTRIBUTE_KEY_BYTES_MAX + 1];
    let value = pattern(1, ATTRIBUTE_VALUE_BYTES_MAX as u64 + 1);
    files.set_attribute(file, &key[1..], Some(&value[1..])).unwrap();
    refused!(files.set_attribute(file, &key, Some(b"")), Error::TooLarge { .. });
    refused!(files.set_attribute(file, &key[1..], Some(&value)), Error::TooLarge { .. });
    refused!(files.set_attribute(file, b"", Some(b"")), Error::Invalid(_));
    assert_eq!(files.attribute_keys(file, b"").unwrap(), [&key[1..]]);
    assert!(files.attribute(file, &key[1..]).unwrap().unwrap() == value[1..]);
}

fn attributes_and_contents_are_apart(files: &Subject) {
    let file = files.file(1, b"contents");
    for key in 0..100 {
        files.set_attribute(file, &[b'k', key], Some(&pattern(key.into(), 90))).unwrap();
    }
    files.expect(file, b"contents");
    files.truncate(file, 0).unwrap();
    for key in 0..100 {
        assert_eq!(files.attribute(file, &[b'k', key]).unwrap(), Some(pattern(key.into(), 90)));
    }
}

fn a_hint_is_an_attribute(files: &Subject) {
    let (parent, file) = (files.file(1, b""), id(1, 2));
    files.create(file, &files.new_file().named(parent, b"first")).unwrap();
    let hint = || Hint::decode(&files.attribute(file, Hint::KEY).unwrap().unwrap(), file.volume).unwrap();
    assert_eq!(hint(), Hint { parent, name: b"first".to_vec() });
    let renamed = Hint { parent, name: vec![b'n'; 255] };
    files.set_attribute(file, Hint::KEY, Some(&renamed.encode(file.volume))).unwrap();
    assert_eq!(hint(), renamed);
    assert_eq!(files.attribute_keys(file, b"").unwrap(), [Hint::KEY]);
}
