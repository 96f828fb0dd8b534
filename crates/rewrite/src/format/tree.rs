//! Represents a schema as a tree, which can be changed and written again.

use lakepress_core::error::Result;
use lakepress_core::schema::Schema;
use xxhash_rust::xxh3::Xxh3;

use super::element::Element;
use super::schema;
use super::thrift::{self, Reader};

#[derive(Clone, Default)]
pub struct Node<'a> {
    pub element: Element<'a>,
    pub children: Vec<Node<'a>>,
    /// The index of the node's first leaf, in the schema that it was read from.
    pub first_leaf: usize,
}

impl<'a> Node<'a> {
    /// Returns the root. A `Schema` is known to be a tree, and not too deep to walk.
    pub fn of(schema: &'a Schema) -> Self {
        fn take<'a>(elements: &mut impl Iterator<Item = Element<'a>>, leaves: &mut usize) -> Node<'a> {
            let mut node =
                Node { element: elements.next().unwrap_or_default(), first_leaf: *leaves, ..Node::default() };
            if node.is_leaf() {
                *leaves += 1;
            }
            node.children = (0..node.element.children).map(|_| take(elements, leaves)).collect();
            node
        }
        let mut elements = Vec::new();
        let _ = Reader::new(&schema.encoded).structs(|reader| Element::read(reader).map(|found| elements.push(found)));
        take(&mut elements.into_iter(), &mut 0)
    }

    pub fn name(&self) -> &'a str {
        str::from_utf8(self.element.name).unwrap_or_default()
    }

    pub fn is_leaf(&self) -> bool {
        matches!(self.element.physical(), Ok(Some(_)))
    }

    /// Returns the node and all below it, in the order in which a footer lists them.
    pub fn flatten(&self) -> Vec<&Self> {
        let mut all = Vec::new();
        let mut waiting = vec![self];
        while let Some(node) = waiting.pop() {
            all.push(node);
            waiting.extend(node.children.iter().rev());
        }
        all
    }

    pub fn has_children_of(&self, other: &Self) -> bool {
        let digest = |node: &Self| {
            let mut hasher = Xxh3::new();
            node.flatten()[1..].iter().for_each(|below| below.element.digest(&mut hasher));
            hasher.digest128()
        };
        digest(self) == digest(other)
    }

    pub fn to_schema(&self) -> Result<Schema> {
        let mut encoded = Vec::new();
        thrift::put_list(&mut encoded, thrift::STRUCT, self.flatten(), |out, node| {
            let mut element = node.element.clone();
            element.children = node.children.len();
            thrift::put_struct(out, |fields| element.put(fields));
        });
        schema::parse(&encoded)
    }
}
