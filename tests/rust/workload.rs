//! From the files that hold queries to the filters on one table.

use std::ops::Bound;

use fastrand::Rng;

use super::fixtures::seeds;
use super::random_table::pick;
use crate::commands::advise::query::{Filter, Literal};
use crate::commands::advise::workload::{Analysis, Target, Workload};
use crate::model::advice::Unusable;

const COLUMNS: [&str; 6] = ["user", "ts", "kind", "place.zone", "amount", "dt"];

fn analyse_as(table: &str, name: &str, content: &[u8]) -> lakepress_core::error::Result<Analysis> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), content).unwrap();
    Workload::load(&[folder.path().join(name)], None, 1 << 30)?
        .analyse(&Target::new(table, COLUMNS.into_iter().map(str::to_owned)), true)
}

fn analyse(name: &str, content: impl AsRef<[u8]>) -> Analysis {
    analyse_as("events", name, content.as_ref()).unwrap()
}

fn spelt(filter: &Filter) -> String {
    let all = |parts: &[Filter], word| format!("({})", Vec::from_iter(parts.iter().map(spelt)).join(word));
    let end = |bound: &Bound<Literal>, [closed, open]: [&str; 2]| match bound {
        Bound::Included(value) => format!("{closed}{}", value.as_deref().unwrap_or("?")),
        Bound::Excluded(value) => format!("{open}{}", value.as_deref().unwrap_or("?")),
        Bound::Unbounded => String::new(),
    };
    match filter {
        Filter::Any => "any".into(),
        Filter::And(parts) => all(parts, " & "),
        Filter::Or(parts) => all(parts, " | "),
        Filter::IsNull(column) => format!("{} null", COLUMNS[*column]),
        Filter::Range { column, low, high } if low == high => format!("{}{}", COLUMNS[*column], end(low, ["=", ""])),
        Filter::Range { column, low, high } => {
            format!("{}{}{}", COLUMNS[*column], end(low, [">=", ">"]), end(high, ["<=", "<"]))
        }
    }
}

/// Each query's runs, and the filters of its scans.
fn filters(analysis: &Analysis) -> Vec<(u64, String)> {
    let of_query = |query: &crate::commands::advise::workload::Query| {
        (query.runs, Vec::from_iter(query.scans.iter().map(|scan| spelt(&scan.filter))).join("; "))
    };
    analysis.queries.iter().map(of_query).collect()
}

#[test]
fn filters_are_followed_to_the_table() {
    for (sql, expected) in [
        ("select 1 from events e where e.user = 5 and 7 > E.AMOUNT", "(user=5 & amount<7)"),
        (
            "select 1 from lake.db.events where events.kind in ('a', 'b') and place.zone is null",
            "((kind=a | kind=b) & place.zone null)",
        ),
        ("select 1 from events e join users u on e.kind = u.kind where u.amount = 3 and u.kind = 'x'", "kind=x"),
        ("select 1 from users u join events e using (kind) where u.kind = 'x'", "kind=x"),
        ("select 1 from events e left join users u on e.amount = 1 and u.id = e.user", "any"),
        ("select 1 from users u left join events e on e.amount = 1 where e.kind is null", "amount=1"),
        (
            "with a as (select kind as k, amount + 1 as amount from events), b(j, n) as (select k, amount from a) select 1 from b where j = 'x' and n = 2",
            "kind=x",
        ),
        (
            "with events as (select * from other) select 1 from events, db.events real where events.amount = 1 and real.kind = 'x'",
            "kind=x",
        ),
        ("select 1 from (select * from events limit 10) where amount = 1", "any"),
        (
            "select 1 from (select *, row_number() over (partition by kind) n from events) where kind = 'x' and amount = 2 and n = 1",
            "kind=x",
        ),
        (
            "select 1 from (select kind from events where amount = 1 union all select ts from events) where kind = 'x'",
            "(amount=1 & kind=x); ts=x",
        ),
        ("select 1 from events a, events b where a.amount = 1 and b.amount = 2", "amount=1; amount=2"),
        (
            "select 1 from users where id in (select kind from events where amount between -1 and 2.5)",
            "amount>=-1<=2.5",
        ),
        ("insert into x select * from events where amount = 1 or lower(kind) = 'x'", "any"),
        (
            "select 1 from events where ts >= date '2025-01-31' and ts < date '2025-01-31' + interval '1' month",
            "ts>=2025-01-31<2025-02-28",
        ),
        (
            "select 1 from events where cast(ts as date) = date '2025-01-31' and amount = ?",
            "(ts>=2025-01-31<=2025-01-31T23:59:59.999999999 & amount=?)",
        ),
        ("select 1 from `events` lateral view explode(tags) t as tag where kind <=> \"x\"", "kind=x"),
        (
            "select 1 from \"awsdatacatalog\".\"db\".\"events\" cross join unnest(tags) as t(tag) where \"amount\" > 1",
            "amount>1",
        ),
        (
            "from read_parquet('s3://lake/events/dt=*/*.parquet') where amount::int = 1 and dt = '2025-12-19'",
            "dt=2025-12-19",
        ),
        ("select * exclude (ts) from 'lake/events/**/*.parquet' where not amount", "amount=false"),
        ("select 1 from events where user = 5 and amount < rand()", "user=5"),
        ("select 1 from (select * replace (ts as kind) from events) where kind = 'x'", "any"),
        ("select 1 from events where kind = 'it\\'s; x'", "kind=it's; x"),
        ("PREPARE q FROM select 1 from events where contains(array[1, 2], amount)", "(amount=1 | amount=2)"),
        ("select 1 from events where ts > from_unixtime(86400)", "ts>1970-01-02T00:00:00Z"),
    ] {
        assert_eq!(filters(&analyse("q.sql", sql)), [(1, expected.to_owned())], "{sql}");
    }
}

#[test]
fn only_the_columns_that_are_used_count_as_read() {
    let analysis =
        analyse("q.sql", "with a as (select * from events) select sum(amount) from a where kind = 'x' group by place");
    assert_eq!(
        Vec::from_iter(analysis.queries[0].scans[0].columns.iter().map(|&at| COLUMNS[at])),
        ["kind", "place.zone", "amount"]
    );
}

#[test]
fn only_a_preview_reads_no_column() {
    let reads = |sql: &str| !analyse("q.sql", format!("select {sql} limit 10")).queries[0].scans[0].columns.is_empty();
    assert!(!reads("* from events") && !reads("kind, lower(ts) from events e"));
    assert!(
        [
            "* from events order by ts",
            "* from events where ts = 1",
            "max(ts) from events",
            "kind from events group by 1"
        ]
        .into_iter()
        .all(reads)
    );
}

#[test]
fn counts_are_read_as_people_write_them() {
    for (count, runs) in [
        ("1 234", 1234),
        ("1.234.567", 1_234_567),
        ("1234.567", 1235),
        ("0.250", 1),
        ("1,2k", 1200),
        ("1.2E+3", 1200),
        ("n/a", 1),
    ] {
        assert_eq!(
            analyse("h.csv", format!("sql;calls\nselect 1 from events;{count}")).queries[0].runs,
            runs,
            "{count}"
        );
    }
}

#[test]
fn what_cannot_be_used_is_named_without_its_secrets_and_stops_nothing() {
    let script = "select 'open from events;\nselect 1 from events where amount = 1;\n-- a; comment\nSELEKT key 'hunter2';\nselect 1 from users;\n\
        SELECT 1 from events where kind = ';' ;select  1 from events\nwhere amount = 1";
    let analysis = analyse("q.sql", script);
    assert_eq!(filters(&analysis), [(2, "amount=1".into()), (1, "kind=;".into())]);
    let unused: Vec<_> =
        analysis.unused.iter().map(|query| (query.source.rsplit(':').next().unwrap(), query.code)).collect();
    assert_eq!(unused, [("1", Unusable::Unparsed), ("4", Unusable::Unparsed), ("5", Unusable::OtherTable)]);
    assert!(!format!("{:?}", analysis.unused).contains("hunter2"));
}

#[test]
fn a_table_under_another_name_is_known_by_its_columns() {
    let name = |sql: &str| analyse_as("copy", "q.sql", sql.as_bytes()).unwrap().table_name;
    assert_eq!(
        name("select 1 from clicks where kind = 'x'; select 1 from users where kind = 'x' and age = 3"),
        "clicks"
    );
    assert_eq!(name("select 1 from clicks where kind = 'x'; select 1 from views where kind = 'x'"), "copy");
}

#[test]
fn histories_read_alike_however_they_were_saved() {
    let [first, second] =
        ["SELECT kind, ts FROM events\nWHERE kind = 'é; \"x\"'", "select 1 from events where amount = 2"];
    let quoted = format!("\"{}\"", first.replace('"', "\"\""));
    let csv = |sep: &str, count: &str| {
        format!("Query ID{sep}Query Text{sep}Calls\n1{sep}{quoted}{sep}{count}\n\n2{sep}{second}{sep}1\n")
    };
    let wide = |text: String| [0xff, 0xfe].into_iter().chain(text.encode_utf16().flat_map(u16::to_le_bytes)).collect();
    let json = |query: &str, count: u64| serde_json::json!({"id": 1, "metadata": {"query": query}, "count": count});
    let lines = format!("{}\n{}\n", json(first, 1200), json(second, 1));
    let forms: [(&str, Vec<u8>); 10] = [
        ("h.csv", csv(",", "1200").into()),
        ("h.csv", format!("\u{feff}{}", csv(";", "1.200")).replace('\n', "\r\n").into()),
        ("h.txt", wide(csv("\t", "1,200"))),
        ("h", format!("Query history, December\n\n{}", csv("|", "1200.0")).into()),
        ("h.csv", format!("Query;;\n{}", csv(";", "1200,00")).into()),
        ("h.csv", format!("what;runs\n{quoted};1200\n{second};1").into()),
        ("h.jsonl", lines.clone().into()),
        ("h.log.zst", zstd::encode_all(lines.as_bytes(), 1).unwrap()),
        (
            "h.json",
            wide(format!("{:#}", serde_json::json!({"count": 2, "items": [json(first, 1200), json(second, 1)]}))),
        ),
        ("h.json", format!("[\n{},\n{}\n]", json(first, 1200), json(second, 1)).into()),
    ];
    for (number, (name, content)) in forms.into_iter().enumerate() {
        let analysis = analyse(name, content);
        assert_eq!(filters(&analysis), [(1200, "kind=é; \"x\"".into()), (1, "amount=2".into())], "form {number}");
        assert!(analysis.unused.is_empty(), "form {number}: {:?}", analysis.unused);
    }
    let analysis = analyse("h.jsonl", format!("{{\"query\": \"sel\n{lines}{{\"id\": 3}}"));
    assert_eq!((analysis.queries.len(), analysis.unused.len()), (2, 2));
}

#[test]
fn other_bytes_than_utf8_and_unreadable_counts_are_named() {
    let folder = tempfile::tempdir().unwrap();
    let load = |name: &str, content: &[u8], encoding| {
        std::fs::write(folder.path().join(name), content).unwrap();
        Workload::load(&[folder.path().join(name)], encoding, 1 << 30)
    };
    let history = b"query,count\nselect 1 from events,2\nselect 1 from events where kind = '\xe9',many\n";
    let error = load("h.csv", history, None).err().unwrap().message;
    assert!(error.contains("h.csv, line 3: it is not UTF-8") && error.contains("--encoding"), "{error}");
    let notices = load("h.csv", history, Some("windows-1252")).unwrap().notices;
    assert!(notices[0].contains("h.csv:3: the count \"many\""), "{notices:?}");
    let notices = load("h.json", br#"{"query": "select 1 from events", "count": -2}"#, None).unwrap().notices;
    assert!(notices[0].contains("h.json:1: the count \"-2\""), "{notices:?}");
}

#[test]
fn huge_and_damaged_queries_do_no_harm() {
    let chain = |part: &str, count| format!("select 1 from events where amount = 0{}", part.repeat(count));
    let doubling: String =
        (1..60).map(|at| format!(", t{at} as (select * from t{0} union all select * from t{0})", at - 1)).collect();
    for (sql, is_used) in [
        (chain(" or amount = 1", 20_000), true),
        (chain("+1", 20_000), true),
        (chain(" union select 1", 20_000), false),
        (chain(" or (amount = 1", 5000) + &")".repeat(5000), false),
        (chain(" or amount = 1", 100_000), false),
        (format!("with t0 as (select * from events){doubling} select * from t59"), false),
    ] {
        let analysis = analyse("q.sql", &sql);
        assert_eq!(
            (analysis.queries.len(), analysis.unused.len()),
            (is_used.into(), (!is_used).into()),
            "{}",
            &sql[..60]
        );
    }
    let good = "query,count\n\"with a as (select * from events e join u using (kind)) select é from a where ts > date '2025-01-01' - 7\",3\n\
        {\"Event\":\"SparkListenerSQLExecutionStart\",\"sparkPlanInfo\":{\"metadata\":{\"Location\":\"I[/events]\",\"PushedFilters\":\"[Or(In(ts, [1,2]),IsNull(ts))]\"}}}";
    for seed in seeds(400) {
        let random = &mut Rng::with_seed(seed);
        let mut bytes = good.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..bytes.len());
            bytes.splice(at..bytes.len().min(at + random.usize(..4)), [pick(random, b"'\"(),;[]\n\xff/*-#")]);
        }
        let result = analyse_as("events", pick(random, &["q.sql", "q.csv", "q.jsonl", "q"]), &bytes);
        assert!(result.err().is_none_or(|error| error.is(lakepress_core::error::Kind::Usage)), "seed {seed}");
    }
}
