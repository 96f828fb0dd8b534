//! Decodes stripes with `orc-rust`. It has an older Arrow, so its batches reach ours as IPC.
//!
//! A view reads some of a file's columns as if they had other types, which lays bare the streams
//! that the crate would misread.

use std::collections::BTreeMap;
use std::io::{self, Cursor};
use std::rc::Rc;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, RecordBatch, make_array};
use arrow_ipc::reader::StreamReader;
use arrow_schema::Fields;
use bytes::Bytes;
use lakepress_core::spill::{Source, Stream};
use orc_arrow_ipc::writer::StreamWriter;
use orc_rust::array_decoder::NaiveStripeDecoder;
use orc_rust::projection::ProjectionMask;
use orc_rust::proto::r#type::Kind;
use orc_rust::proto::{StripeFooter, Type};
use orc_rust::reader::ChunkReader;
use orc_rust::reader::metadata::FileMetadata;
use orc_rust::schema::RootDataType;
use orc_rust::stripe::Stripe;

use super::file::{File, read_range};
use super::text;

const BATCH_ROWS: usize = 4096;

pub struct Batch {
    pub rows: RecordBatch,
    /// The arrays at the leaves of `rows`, by ORC's numbers for their columns.
    pub leaves: BTreeMap<usize, ArrayRef>,
}

pub type Batches = Box<dyn Iterator<Item = Result<Batch, String>>>;

/// A reader of the file's bytes that replaces one stripe's footer.
struct Patched {
    source: Arc<dyn Source>,
    /// The offset and the length of the footer that is replaced.
    range: (u64, u64),
    footer: Bytes,
}

impl ChunkReader for Patched {
    type T = Stream;

    fn len(&self) -> u64 {
        self.source.size()
    }

    fn get_read(&self, offset: u64) -> io::Result<Stream> {
        Ok(Stream { source: self.source.clone(), offset })
    }

    fn get_bytes(&self, offset: u64, length: u64) -> io::Result<Bytes> {
        if (offset, length) == self.range {
            return Ok(self.footer.clone());
        }
        read_range(&*self.source, offset, length).map_err(io::Error::other)
    }
}

pub fn is_time(column: &Type) -> bool {
    matches!(column.kind(), Kind::Timestamp | Kind::TimestampInstant)
}

pub fn plain_type(kind: Kind) -> Type {
    Type { kind: Some(kind.into()), ..Type::default() }
}

pub fn decimal_type(scale: u32) -> Type {
    Type { precision: Some(38), scale: Some(scale), ..plain_type(Kind::Decimal) }
}

/// Returns the types, with `new` in place of each that `is_meant`.
pub fn retyped(types: &[Type], is_meant: fn(&Type) -> bool, new: &Type) -> Vec<Type> {
    types.iter().map(|column| if is_meant(column) { new } else { column }).cloned().collect()
}

/// Opens a stream that the older Arrow has written.
fn open_stream(written: Result<Vec<u8>, impl ToString>) -> Result<StreamReader<Cursor<Vec<u8>>>, String> {
    StreamReader::try_new(Cursor::new(written.map_err(text)?), None).map_err(text)
}

/// Returns Arrow's fields for these types.
pub fn fields(file: &File, types: &[Type]) -> Result<Fields, String> {
    let schema = file.metadata(types.to_vec())?.root_data_type().create_arrow_schema(&Default::default());
    let written = StreamWriter::try_new(Vec::new(), &schema).and_then(StreamWriter::into_inner);
    Ok(open_stream(written)?.schema().fields().clone())
}

fn leaf_arrays(array: &ArrayRef) -> Vec<ArrayRef> {
    if !array.data_type().is_nested() {
        return vec![array.clone()];
    }
    array.to_data().child_data().iter().flat_map(|child| leaf_arrays(&make_array(child.clone()))).collect()
}

pub struct View {
    file: Rc<File>,
    metadata: FileMetadata,
    stored: RootDataType,
    /// The same types as `stored`, but each time is a decimal of seconds. In that form the crate can give any year with
    /// its nanoseconds.
    decoded: RootDataType,
    leaves: Rc<[usize]>,
}

impl View {
    /// Reads as `types` those top-level columns that have a leaf whose own type `is_wanted`.
    pub fn new(file: &Rc<File>, types: &[Type], is_wanted: fn(&Type) -> bool) -> Result<Self, String> {
        let has_wanted = |root: &usize| file.leaves(*root).iter().any(|leaf| is_wanted(&file.footer.types[*leaf]));
        Self::of_roots(file, types, types[0].subtypes.iter().map(|root| *root as usize).filter(has_wanted).collect())
    }

    /// Reads all the columns as `types`.
    pub fn whole(file: &Rc<File>, types: &[Type]) -> Result<Self, String> {
        Self::of_roots(file, types, types[0].subtypes.iter().map(|root| *root as usize).collect())
    }

    fn of_roots(file: &Rc<File>, types: &[Type], roots: Vec<usize>) -> Result<Self, String> {
        let metadata = file.metadata(types.to_vec())?;
        let leaves = roots.iter().flat_map(|root| file.leaves(*root)).collect();
        let mask = ProjectionMask::roots(metadata.root_data_type(), roots);
        let stored = metadata.root_data_type().project(&mask);
        let decoded = file.metadata(retyped(types, is_time, &decimal_type(9)))?.root_data_type().project(&mask);
        Ok(Self { file: file.clone(), metadata, stored, decoded, leaves })
    }

    /// Decodes a stripe as `footer` describes it. Its times are read as if they had been written in UTC.
    pub fn stripe(&self, index: usize, footer: StripeFooter) -> Result<Batches, String> {
        let info = &self.metadata.stripe_metadatas()[index];
        let mut patched = Patched {
            source: self.file.source.clone(),
            range: (info.footer_offset(), info.footer_length()),
            footer: self.file.stored(&StripeFooter { writer_timezone: None, ..footer }).into(),
        };
        let stripe = Stripe::new(&mut patched, &self.metadata, &self.stored, info).map_err(text)?;
        let schema = self.decoded.create_arrow_schema(&Default::default());
        let decoder = NaiveStripeDecoder::new(stripe, schema.into(), BATCH_ROWS).map_err(text)?;
        let columns = self.leaves.clone();
        Ok(Box::new(decoder.map(move |batch| {
            let batch = batch.map_err(text)?;
            let written = StreamWriter::try_new(Vec::new(), batch.schema_ref())
                .and_then(|mut writer| writer.write(&batch).and_then(|()| writer.into_inner()));
            let rows = open_stream(written)?.next().ok_or("a batch of its rows is missing")?.map_err(text)?;
            let leaves = columns.iter().copied().zip(rows.columns().iter().flat_map(leaf_arrays)).collect();
            Ok(Batch { rows, leaves })
        })))
    }
}

/// Chains the batches that `read` makes of each stripe, given its index and its footer.
pub fn over_stripes(
    file: &Rc<File>,
    read: impl Fn(usize, StripeFooter) -> Result<Batches, String> + 'static,
) -> Batches {
    let file = file.clone();
    Box::new((0..file.footer.stripes.len()).flat_map(move |index| {
        let batches = file.stripe_footer(index).and_then(|footer| read(index, footer));
        batches.unwrap_or_else(|cause| Box::new(std::iter::once(Err(cause))))
    }))
}
