//! POSIX access control lists, in the form that Linux gives to extended attributes.

use crate::{NamingError, Result};

pub(crate) const ACCESS: &[u8] = b"system.posix_acl_access";
pub(crate) const DEFAULT: &[u8] = b"system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
const OWNER: u16 = 0x01;
const USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHER: u16 = 0x20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Rule {
    tag: u16,
    permissions: u16,
    id: [u8; 4],
}

/// A valid list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Acl(Vec<Rule>);

impl Acl {
    /// `None` for a list without rules, which stands for no list.
    pub(crate) fn decode(value: &[u8]) -> Result<Option<Self>> {
        const INVALID: NamingError = NamingError::Invalid("not a valid access control list");
        let (rules, []) = value.strip_prefix(&VERSION).ok_or(INVALID)?.as_chunks::<8>() else {
            return Err(INVALID);
        };
        let decode = |&[a, b, c, d, id @ ..]: &[u8; 8]| Rule {
            tag: u16::from_le_bytes([a, b]),
            permissions: u16::from_le_bytes([c, d]),
            id,
        };
        let acl = Self(rules.iter().map(decode).collect());
        if rules.is_empty() { Ok(None) } else { acl.is_valid().then_some(Some(acl)).ok_or(INVALID) }
    }

    fn is_valid(&self) -> bool {
        let known = |rule: &Rule| rule.tag.is_power_of_two() && rule.tag <= OTHER && rule.permissions <= 7;
        self.0.iter().all(known)
            && self.0.is_sorted_by_key(|rule| rule.tag)
            && [OWNER, OWNING_GROUP, OTHER].iter().all(|&tag| self.count(tag) == 1)
            && (self.count(MASK) == 1 || self.count(MASK) + self.count(USER) + self.count(GROUP) == 0)
    }

    fn count(&self, tag: u16) -> usize {
        self.0.iter().filter(|rule| rule.tag == tag).count()
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut value = VERSION.to_vec();
        for rule in &self.0 {
            value.extend(rule.tag.to_le_bytes().into_iter().chain(rule.permissions.to_le_bytes()));
            value.extend(rule.id);
        }
        value
    }

    /// Whether it says more than a mode can.
    pub(crate) fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    /// Where in a mode the permissions of a rule with `tag` show, if they do.
    fn shift(extended: bool, tag: u16) -> Option<u32> {
        match (tag, extended) {
            (OWNER, _) => Some(6),
            (MASK, true) | (OWNING_GROUP, false) => Some(3),
            (OTHER, _) => Some(0),
            _ => None,
        }
    }

    /// The nine permission bits that it implies.
    pub(crate) fn mode(&self) -> u16 {
        let bits = |rule: &Rule| Some(rule.permissions << Self::shift(self.is_extended(), rule.tag)?);
        self.0.iter().filter_map(bits).sum()
    }

    pub(crate) fn set_mode(&mut self, mode: u16) {
        let extended = self.is_extended();
        for rule in &mut self.0 {
            if let Some(shift) = Self::shift(extended, rule.tag) {
                rule.permissions = mode >> shift & 7;
            }
        }
    }
}
