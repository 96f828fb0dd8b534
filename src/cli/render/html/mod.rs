//! Renders the report as one HTML page that works offline. The page's script draws it from the JSON document, and never
//! sets markup, only text.

use crate::model::health::Health;

pub fn render(health: &Health) -> String {
    // With no `<` in it, nothing in a name can end the element that holds the document.
    let document = serde_json::to_string(health).unwrap_or_default().replace('<', "\\u003c");
    format!(
        include_str!("page.html"),
        style = include_str!("page.css"),
        document = document,
        script = concat!(include_str!("parts.js"), include_str!("charts.js"), include_str!("page.js")),
    )
}
