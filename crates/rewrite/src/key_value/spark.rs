//! Handles Spark's keys: its release, and its own copy of the schema, which it trusts over the file's.

use lakepress_core::schema::unite_by_name;
use serde_json::Value;

/// Returns two flags for the calendars that a release of Spark wrote. Before 3.0.0 dates were Julian, and before 3.1.0
/// INT96 timestamps were. Spark compares the versions as text, too.
pub fn calendar(version: &[u8]) -> Vec<u8> {
    vec![u8::from(version < b"3.0.0".as_slice()), u8::from(version < b"3.1.0".as_slice())]
}

/// Unites two types, or two fields of one name.
pub fn unite(a: &Value, b: &Value) -> Result<Value, String> {
    let conflict = || format!("{a} is not {b}");
    let (Value::Object(ours), Value::Object(theirs)) = (a, b) else {
        return if a == b { Ok(a.clone()) } else { Err(conflict()) };
    };
    if ours.len() != theirs.len() {
        return Err(conflict());
    }
    let member = |(key, ours): (&String, &Value)| {
        let united = match (key.as_str(), ours, theirs.get(key).ok_or_else(conflict)?) {
            (_, _, theirs) if ours == theirs => ours.clone(),
            ("nullable" | "containsNull" | "valueContainsNull", ..) => true.into(),
            ("type" | "elementType" | "valueType", _, theirs) => unite(ours, theirs)?,
            ("fields", Value::Array(ours), Value::Array(theirs)) => {
                unite_by_name(ours, theirs, |field| field["name"].as_str().unwrap_or_default(), unite, nullable)?.into()
            }
            (_, _, theirs) => return Err(format!("{ours} is not {theirs}")),
        };
        Ok((key.clone(), united))
    };
    ours.iter().map(member).collect::<Result<_, _>>().map(Value::Object)
}

fn nullable(field: &Value) -> Result<Value, String> {
    let mut field = field.as_object().cloned().ok_or("a field is malformed")?;
    field.insert("nullable".into(), true.into());
    Ok(field.into())
}
