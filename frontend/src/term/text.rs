//! The strings of some terms, end to end. A store may come to share them, which spares it a copy of each.

use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// An `Arc` alone would cost an atomic operation for each string that is added.
#[derive(Clone, Debug)]
pub enum Text {
    Own(String),
    Shared(Arc<String>),
}

impl Text {
    #[inline(always)]
    pub fn push(&mut self, more: &str) {
        match self {
            Self::Own(text) => text.push_str(more),
            Self::Shared(text) => *self = Self::Own([text, more].concat()),
        }
    }

    pub fn share(&mut self) -> Arc<String> {
        let shared = match std::mem::take(self) {
            Self::Own(mut text) => {
                text.shrink_to_fit();
                text.into()
            }
            Self::Shared(text) => text,
        };
        *self = Self::Shared(shared.clone());
        shared
    }
}

impl Default for Text {
    fn default() -> Self {
        Self::Own(String::new())
    }
}

impl Deref for Text {
    type Target = str;

    #[inline(always)]
    fn deref(&self) -> &str {
        match self {
            Self::Own(text) => text,
            Self::Shared(text) => text,
        }
    }
}

impl Serialize for Text {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self)
    }
}

impl<'de> Deserialize<'de> for Text {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer).map(Self::Own)
    }
}
