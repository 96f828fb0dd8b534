//! One export has one quoting. The CSV files that share a separator are taken for the parts of one.

use std::collections::BTreeMap;

use clap::ValueEnum;
use lakepress_core::error::Error;

use super::quoting::{Ground, Styles};
use crate::warnings::Spot;

/// For each separator, the styles that all its files allow.
pub type Quoting = BTreeMap<u8, Styles>;

#[derive(Default)]
pub struct Exports {
    quoting: Quoting,
    /// Whether some file's own text has left its quoting open.
    pub is_consulted: bool,
    doubt: Option<(Spot, Styles)>,
}

fn narrow(quoting: &mut Quoting, delimiter: u8, styles: &Styles) {
    quoting.entry(delimiter).and_modify(|own| own.intersect(styles)).or_insert_with(|| styles.clone());
}

impl Exports {
    /// Takes the styles that a file allows, and what its reading rests on. `spot` finds an offset.
    pub fn note(&mut self, delimiter: u8, styles: &Styles, ground: &Ground, spot: impl FnOnce(usize) -> Spot) {
        narrow(&mut self.quoting, delimiter, styles);
        self.is_consulted |= *ground != Ground::OwnText;
        if let Ground::Doubt(at, readings) = ground {
            self.doubt.get_or_insert_with(|| (spot(*at), readings.clone()));
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.quoting = other.beside(&self.quoting);
        self.is_consulted |= other.is_consulted;
        self.doubt = self.doubt.take().into_iter().chain(other.doubt).min_by(|a, b| a.0.cmp(&b.0));
    }

    /// What these files and the `earlier` ones all allow.
    pub fn beside(&self, earlier: &Quoting) -> Quoting {
        let mut all = earlier.clone();
        self.quoting.iter().for_each(|(delimiter, styles)| narrow(&mut all, *delimiter, styles));
        all
    }

    pub fn question(&self, urls: &[String]) -> Option<Error> {
        let (spot, readings) = self.doubt.as_ref()?;
        let values = readings.0.iter().filter_map(ValueEnum::to_possible_value);
        let choices = values.map(|value| {
            let help = value.get_help().map(ToString::to_string).unwrap_or_default();
            format!("--quotes {} ({}{})", value.get_name(), help[..1].to_lowercase(), &help[1..])
        });
        Some(Error::usage(format!(
            "{}: its quotes or backslashes can be read in more than one way, and no other file tells; pass {}",
            spot.place(urls),
            Vec::from_iter(choices).join(" or ")
        )))
    }
}
