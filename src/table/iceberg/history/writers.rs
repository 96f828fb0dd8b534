//! Finds the streaming writers of a branch. Each keeps its offsets in the summary of its last snapshot.

use serde_json::Value;

const KAFKA_CONNECT: &str = "kafka.connect.offsets.";

pub struct Writer {
    pub kind: &'static str,
    /// The user knows the writer by this: a Flink job's id, a Spark query's id, or a control topic and its group.
    pub id: String,
    /// Flink gives a restarted job a new id, and its sink keeps this one.
    operator: Option<String>,
}

fn writers_of(summary: &Value) -> Vec<Writer> {
    let text = |key: &str| summary[key].as_str().map(str::to_owned);
    let mut writers = Vec::new();
    if let Some(id) = text("flink.job-id") {
        writers.push(Writer { kind: "a Flink job", id, operator: Some(text("flink.operator-id").unwrap_or_default()) });
    }
    if let Some(id) = text("spark.sql.streaming.queryId") {
        writers.push(Writer { kind: "a Spark stream", id, operator: None });
    }
    for id in summary.as_object().into_iter().flatten().filter_map(|(key, _)| key.strip_prefix(KAFKA_CONNECT)) {
        writers.push(Writer { kind: "Kafka Connect", id: id.to_owned(), operator: None });
    }
    writers
}

/// Returns each writer with the position of its last commit among the summaries, which begin with the newest. A Flink
/// job is left out if a later job has taken its place: one with the same sink, whose first commit came after its last.
pub fn last_commits(summaries: &[&Value]) -> Vec<(usize, Writer)> {
    struct Span {
        newest: usize,
        oldest: usize,
        writer: Writer,
    }
    let mut spans = Vec::<Span>::new();
    for (position, writer) in
        (0..).zip(summaries).flat_map(|(nth, summary)| writers_of(summary).into_iter().map(move |writer| (nth, writer)))
    {
        match spans.iter_mut().rfind(|span| (&span.writer.id, &span.writer.operator) == (&writer.id, &writer.operator))
        {
            Some(span) => span.oldest = position,
            None => spans.push(Span { newest: position, oldest: position, writer }),
        }
    }
    let is_replaced = |old: &Span| {
        old.writer.operator.is_some()
            && spans.iter().any(|new| new.writer.operator == old.writer.operator && new.oldest < old.newest)
    };
    let replaced = Vec::from_iter(spans.iter().map(is_replaced));
    spans
        .into_iter()
        .zip(replaced)
        .filter(|(_, is_replaced)| !is_replaced)
        .map(|(span, _)| (span.newest, span.writer))
        .collect()
}
