//! Handles the `huggingface` key. Its features give a class label's numbers their names.

use serde_json::Value;

const FEATURES: &str = "/info/features";

/// Returns the key without its fingerprint, which stands for the rows of one shard.
pub fn normalize(mut key: Value) -> Option<Value> {
    key.as_object_mut()?.shift_remove("fingerprint");
    Some(key)
}

/// Unites the features of two keys. A feature that both have must be the same.
pub fn unite(a: &Value, b: &Value) -> Result<Value, String> {
    let mut united = a.clone();
    let (Some(Value::Object(ours)), Some(Value::Object(theirs))) = (united.pointer_mut(FEATURES), b.pointer(FEATURES))
    else {
        return Err("one lists no features".into());
    };
    for (name, feature) in theirs {
        if ours.entry(name).or_insert_with(|| feature.clone()) != feature {
            return Err(format!("\"{name}\" has other labels or another type"));
        }
    }
    Ok(united)
}
