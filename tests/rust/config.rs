//! Flags' text, folder names and file names.

use std::time::Duration;

use jiff::Timestamp;
use lakepress_core::codec::Codec;
use lakepress_core::{column_list, units};

use crate::config::dates;
use crate::config::filter::{self, Condition, Filter};
use crate::model::names::{self, Role};
use crate::store::folders_of;
use crate::table::walk::table_root;

#[test]
fn sizes() {
    for (text, bytes) in [
        ("256MB", 256_000_000),
        ("256MiB", 256 << 20),
        ("256mi", 256 << 20),
        ("256m", 256 << 20),
        ("1g", 1 << 30),
        (" 1.5 GB ", 1_500_000_000),
        ("4096", 4096),
        ("2kb", 2000),
    ] {
        assert_eq!(units::size(text), Ok(bytes), "{text}");
    }
    for text in ["", "0", "-1m", "MB", "1x", "1mbit", "1,5g", "1e9", "99999999999p"] {
        assert!(units::size(text).is_err(), "{text}");
    }
}

#[test]
fn durations() {
    for (text, seconds) in
        [("0", 0), ("0s", 0), ("90s", 90), ("15M", 900), ("1.5h", 5400), ("3d", 259_200), ("2 weeks", 1_209_600)]
    {
        assert_eq!(units::duration(text), Ok(Duration::from_secs(seconds)), "{text}");
    }
    for text in ["", "5", "-1s", "d", "1y", "99999999999999d"] {
        assert!(units::duration(text).is_err(), "{text}");
    }
}

#[test]
fn codecs() {
    for (text, codec) in [
        ("ZSTD", Codec::Zstd(None)),
        ("zstd:19", Codec::Zstd(Some(19))),
        ("gzip", Codec::Gzip(6)),
        ("brotli:1", Codec::Brotli(1)),
        ("lz4", Codec::Lz4),
        ("none", Codec::None),
    ] {
        assert_eq!(text.parse(), Ok(codec));
    }
    for text in ["zstd:0", "zstd:23", "gzip:x", "snappy:1", "lzo", ""] {
        assert!(text.parse::<Codec>().is_err(), "{text}");
    }
}

#[test]
fn sort_lists() {
    let columns = column_list::parse(r#"a, b:DESC,s.f:nulls-first:desc,"odd,na:""me":desc"#).unwrap();
    let found: Vec<_> =
        columns.iter().map(|column| (column.name.to_string(), column.descending, column.nulls_first)).collect();
    let expected = [("a", false, false), ("b", true, false), ("s.f", true, true), (r#""odd,na:""me""#, true, false)];
    assert_eq!(found, expected.map(|(name, descending, nulls_first)| (name.to_owned(), descending, nulls_first)));
    let names = column_list::parse_names(r#""s"."f", "s.f", s.f, s."a.b", "a""#).unwrap();
    assert_eq!(
        Vec::from_iter(names.iter().map(ToString::to_string)),
        ["a", "s.f", r#""s"."a.b""#, r#""s"."f""#, r#""s.f""#]
    );
    for text in ["", "a,", "a,a", "a:down", "\"a"] {
        assert!(column_list::parse(text).is_err(), "{text}");
    }
}

#[test]
fn partition_conditions() {
    for (expression, path, expected) in [
        ("dt>=2025-12-01,region=eu|us", "dt=2025-12-19/region=us/", true),
        ("dt>=2025-12-01,region=eu|us", "dt=2025-12-19/region=ap/", false),
        ("dt>=2025-12-01,region=eu|us", "dt=2025-11-30/region=eu/", false),
        ("month>9", "month=10/", true),
        ("month=1", "month=01/", true),
        ("region!=eu|us", "region=us/", false),
        ("region != eu|us", "region=ap/", true),
        ("path=a/b", "path=a%2Fb/", true),
        ("path=a%2Fb", "path=a%2Fb/", true),
        ("dt>2025", "dt=__HIVE_DEFAULT_PARTITION__/", false),
        ("dt=__HIVE_DEFAULT_PARTITION__", "dt=__HIVE_DEFAULT_PARTITION__/", true),
        ("region=eu", "dt=1/", false),
    ] {
        let filter = Filter { conditions: Condition::parse_list(expression).unwrap(), ..Filter::default() };
        assert_eq!(filter.selects(&folders_of(path)), expected, "{expression} on {path}");
    }
    for expression in ["", "dt", "=1", "dt=", "dt=>1", "a=1,,b=2"] {
        assert!(Condition::parse_list(expression).is_err(), "{expression}");
    }
}

#[test]
fn the_dates_that_folders_spell() {
    for (path, expected) in [
        ("dt=2025-12-19/", Some(("2025-12-19T00", 24))),
        ("region=eu/day=20251219/hour=07/", Some(("2025-12-19T07", 1))),
        ("year=2025/month=2/", Some(("2025-02-01T00", 28 * 24))),
        ("year=2025/month=12/day=19/", Some(("2025-12-19T00", 24))),
        ("event_month=202512/", Some(("2025-12-01T00", 31 * 24))),
        ("2025/12/19/14/", Some(("2025-12-19T14", 1))),
        ("2025-12-19/14/", Some(("2025-12-19T14", 1))),
        ("ts=2025-12-19 14%3A00/", Some(("2025-12-19T14", 0))),
        ("store=2025/", None),
        ("month=12/", None),
        ("dt=2025-02-30/", None),
    ] {
        let found = dates::of_partition(&folders_of(path)).map(|period| {
            (period.start.strftime("%Y-%m-%dT%H").to_string(), period.end.duration_since(period.start).as_hours())
        });
        assert_eq!(found, expected.map(|(start, hours)| (start.to_owned(), hours)), "{path}");
    }
}

#[test]
fn since_and_until_take_in_the_partitions_that_they_touch() {
    let now: Timestamp = "2025-12-25T12:00:00Z".parse().unwrap();
    let days = |since: &str, until: &str| {
        let filter =
            Filter { since: dates::parse(since, now).ok(), until: dates::parse(until, now).ok(), ..Filter::default() };
        (17..=25).filter(|day| filter.selects(&[&format!("dt=2025-12-{day}")])).collect::<Vec<_>>()
    };
    assert_eq!(days("2025-12-19", "2025-12-20"), [19, 20]);
    assert_eq!(days("2d", ""), [23, 24, 25]);
    assert_eq!(days("2025-12-19T23:59", "2025-12-21T01:00:00+02:00"), [19, 20]);
    assert!(dates::parse("yesterday", now).is_err());
}

#[test]
fn every_way_of_naming_a_partition_finds_the_same_root() {
    for partition in ["dt=1/", "a=1/b=x/", "2025/12/19/14/", "2025-12-19/", "20251219/region=eu/", "region=eu/2025/12/"]
    {
        for (end, _) in partition.match_indices('/') {
            assert_eq!(table_root(&format!("lake/events/{}", &partition[..=end])), "lake/events/", "{partition}");
        }
    }
    assert_eq!(table_root("lake/env=prod/events/dt=1/"), "lake/env=prod/events/");
    assert_eq!(table_root("lake/events/7/"), "lake/events/7/");
    assert_eq!(table_root("dt=1/"), "");
}

#[test]
fn excludes_match_names_folders_and_paths() {
    let excludes = |glob: &str, path: &str| {
        Filter { exclude: vec![filter::glob(glob).unwrap()], ..Filter::default() }.excludes(path)
    };
    assert!(
        excludes("bad.parquet", "dt=1/bad.parquet")
            && excludes("dt=1/*", "dt=1/a.parquet")
            && excludes("dt=1/", "dt=1/")
            && excludes("**/a*", "x/a.parquet")
    );
    assert!(!excludes("dt=1", "dt=10/") && !excludes("bad.parquet", "dt=1/not-bad.parquet"));
}

#[test]
fn what_a_name_says_of_its_file() {
    for (role, names) in [
        (Role::Parquet, &["a.parquet", "a.PARQUET", "a.parq", "a.parquet.snappy", "a.csv.parquet"][..]),
        (
            Role::Hidden,
            &[
                "_SUCCESS",
                ".a.parquet.crc",
                "dt=1_$folder$",
                "a.parquet.tmp",
                "a.parquet._COPYING_",
                "a.parquet.inprogress.1234",
            ],
        ),
        (Role::Foreign, &["a.csv", "a.json.gz", "README.md", "a.parquet.md5"]),
        (Role::Unknown, &["000000_0", "20251219_101500_00001_abcde", "part-0.c000", "csv"]),
    ] {
        names.iter().for_each(|name| assert_eq!(names::role(name), role, "{name}"));
    }
}

#[test]
fn a_password_is_taken_out_of_a_uri_wherever_it_stands() {
    for (given, shown) in [
        ("postgresql://me:hunter2@db:5432/lake", "postgresql://me@db:5432/lake"),
        (
            "postgresql+psycopg://me:hun@ter/2?@db/lake?sslmode=require",
            "postgresql+psycopg://me@db/lake?sslmode=require",
        ),
        ("postgresql://me:password=2@db/lake", "postgresql://me@db/lake"),
        ("postgresql://db/lake?password=hun@ter2", "postgresql://db/lake"),
        ("postgresql://db/lake?password=hunter2&user=me@db&sslpassword=x", "postgresql://db/lake?user=me@db"),
        ("https://catalog:8181/api", "https://catalog:8181/api"),
        ("sqlite:////data/a:b@c.db", "sqlite:////data/a:b@c.db"),
    ] {
        assert_eq!(lakepress_core::text::without_password(given), shown);
    }
}
