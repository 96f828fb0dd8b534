//! Finds the quoting that several CSV files share. Files with one delimiter are taken for the parts of one export, and
//! an export has one quoting.

use std::collections::BTreeMap;

use clap::ValueEnum;
use lakepress_core::error::Error;

use super::quoting::{ChosenBy, Styles};
use crate::warnings::Location;

/// The styles that all the files with each delimiter allow.
pub type Quoting = BTreeMap<u8, Styles>;

#[derive(Default)]
pub struct Exports {
    quoting: Quoting,
    /// True if some file's own text has left its quoting open.
    pub is_consulted: bool,
    ambiguity: Option<(Location, Styles)>,
}

fn narrow(quoting: &mut Quoting, delimiter: u8, styles: &Styles) {
    quoting.entry(delimiter).and_modify(|own| own.intersect(styles)).or_insert_with(|| styles.clone());
}

impl Exports {
    /// Records the styles that a file allows, and how one was chosen. `location` gives the location of an offset.
    pub fn note(
        &mut self,
        delimiter: u8,
        styles: &Styles,
        chosen_by: &ChosenBy,
        location: impl FnOnce(usize) -> Location,
    ) {
        narrow(&mut self.quoting, delimiter, styles);
        self.is_consulted |= *chosen_by != ChosenBy::OwnText;
        if let ChosenBy::Ambiguity(at, readings) = chosen_by {
            self.ambiguity.get_or_insert_with(|| (location(*at), readings.clone()));
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.quoting = other.beside(&self.quoting);
        self.is_consulted |= other.is_consulted;
        self.ambiguity = self.ambiguity.take().into_iter().chain(other.ambiguity).min_by(|a, b| a.0.cmp(&b.0));
    }

    /// Returns the styles that these files and the `earlier` ones all allow.
    pub fn beside(&self, earlier: &Quoting) -> Quoting {
        let mut all = earlier.clone();
        self.quoting.iter().for_each(|(delimiter, styles)| narrow(&mut all, *delimiter, styles));
        all
    }

    pub fn question(&self, urls: &[String]) -> Option<Error> {
        let (location, readings) = self.ambiguity.as_ref()?;
        let values = readings.0.iter().filter_map(ValueEnum::to_possible_value);
        let choices = values.map(|value| {
            let help = value.get_help().map(ToString::to_string).unwrap_or_default();
            format!("--quotes {} ({}{})", value.get_name(), help[..1].to_lowercase(), &help[1..])
        });
        Some(Error::usage(format!(
            "{}: its quotes or backslashes can be read in more than one way, and no other file tells; pass {}",
            location.describe(urls),
            Vec::from_iter(choices).join(" or ")
        )))
    }
}
