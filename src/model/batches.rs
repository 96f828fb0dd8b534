//! Cuts a list into batches of neighbours.

/// Each batch has at most `max_items`, and at most `max_size` in all unless it is a single item.
pub fn up_to<T>(items: &[T], max_size: u64, max_items: usize, size_of: impl Fn(&T) -> u64) -> Vec<&[T]> {
    let mut batches = Vec::new();
    let mut start = 0;
    let mut size = 0u64;
    for (index, item) in items.iter().enumerate() {
        let with_item = size.saturating_add(size_of(item));
        if index > start && (with_item > max_size || index - start == max_items) {
            batches.push(&items[start..index]);
            start = index;
            size = size_of(item);
        } else {
            size = with_item;
        }
    }
    if start < items.len() {
        batches.push(&items[start..]);
    }
    batches
}
