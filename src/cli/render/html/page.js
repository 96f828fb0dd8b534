const report = JSON.parse(document.getElementById("report").textContent);
const detail = html("div", { id: "detail" });

function findings(id, title, list, showsTable) {
  const burden = (size, cost) => ` That is ${bytes(size)}, and ${cost < 0.0001 ? "under $0.0001" : `~${money(cost)}`} a month.`;
  const finding = ({ kind, table, message, command, bytes: size, money_per_month: cost }) =>
    html(
      "div",
      { class: "finding" },
      html("p", {}, html("b", {}, `${kind.replaceAll("_", " ")}. `), showsTable && `${table}: `, message, cost !== undefined && burden(size, cost)),
      command && html("code", {}, command),
    );
  return list.length > 0 && section(id, title, list.map(finding));
}

function verdict(table) {
  const { before, after, run } = table;
  const tile = (title, value, more) => html("div", { class: "tile" }, html("span", {}, title), html("b", {}, value), more && html("span", {}, more));
  const tiles = [
    tile("Files", `${count(before.files)} → ~${count(after.files)}`, `${bytes(before.bytes)} → ~${bytes(after.bytes)}`),
    tile("Requests for a full scan", `~${count(before.requests_per_scan)} → ~${count(after.requests_per_scan)}`),
    tile("A month", `~${money(before.money_per_month)} → ~${money(after.money_per_month)}`, `storage, and ${report.prices.scans_per_day} scans a day`),
    tile(
      "The run",
      `~${time(run.seconds)}, ~${money(run.money)}`,
      `~${count(run.requests)} requests, up to ${bytes(run.spill_bytes)} of disk, ${bytes(run.bytes_kept)} of kept originals`,
    ),
  ];
  return [html("h1", {}, table.url), html("p", { class: "verdict" }, table.verdict), table.totals.files_in > 0 && html("div", { class: "tiles" }, tiles)];
}

function sizes({ sizes }) {
  const spread = (numbers, spell) => `median ${spell(numbers.p50)}, from ${spell(numbers.p10)} (10%) to ${spell(numbers.p90)} (90%), at most ${spell(numbers.max)}`;
  return section(
    "sizes",
    "File sizes",
    note(html("b", { class: "before" }, "Now"), " and ", html("b", { class: "after" }, "after (~)"), `, on a log scale. ${percent(sizes.small_share)} are small, and ${percent(sizes.oversized_share)} oversized.`),
    histogram(sizes.histogram, report.target_size),
    note(`Files: ${spread(sizes.percentiles, bytes)}. Row groups (~): median ${bytes(sizes.row_group_bytes.p50)} and ${count(sizes.row_group_rows.p50)} rows.`),
  );
}

function partitions(table) {
  const list = sortable(table.partitions, [
    ["Partition", (each) => label(each.path)],
    ["Files", (each) => each.files, count],
    ["After (~)", (each) => each.files_after, count],
    ["Size", (each) => each.bytes, bytes],
    ["After (~)", (each) => each.bytes_after, bytes],
    ["Why", (each) => `${each.status}: ${each.reason}`],
  ]);
  const pick = (partition) => table.partitions.length > 25 && list.find(partition.path);
  const legend = note(html("b", { class: "before" }, "To be compacted"), " (stronger with more files), or ", html("b", { class: "after" }, "left as it is"), ".");
  return section("partitions", "Partitions", legend, map(table.partitions, pick), list);
}

function pruning({ key_ranges: ranges }) {
  if (!ranges || ranges.after.length === 0) return null;
  const plan = ranges.is_planned ? "" : " No order is planned: this is what --sort on it would give.";
  return section(
    "pruning",
    "Why sorting prunes",
    note(`Each bar is a row group of ${label(ranges.partition)}, from its least "${ranges.column}" to its greatest. A lookup reads every bar that it crosses.${plan}`),
    keyRanges(ranges),
  );
}

function show(table) {
  const columns = sortable(table.columns, [
    ["Column", (each) => each.name],
    ["Encodings", (each) => each.encodings.join(", ")],
    ["Bytes", (each) => each.byte_share, percent],
    ["Row groups that a lookup reads", (each) => each.lookup_share, percent],
    ["Without statistics", (each) => each.without_statistics, percent],
  ]);
  const codecs = sortable(table.codecs, [
    ["Codec", (each) => each.codec],
    ["Size", (each) => each.size_share, percent],
    ["Write", (each) => each.write_speed, (speed) => `${bytes(speed)}/s`],
    ["Read", (each) => each.read_speed, (speed) => `${bytes(speed)}/s`],
  ]);
  detail.replaceChildren();
  fill(detail, {}, [
    verdict(table),
    findings("findings", "Findings", report.findings.filter((finding) => finding.table === table.url)),
    sizes(table),
    pruning(table),
    partitions(table),
    section("columns", "Columns (~)", columns),
    table.codecs.length > 0 && section("codecs", "Codecs (~)", note(`Measured on ${count(table.rows_sampled)} rows, on one core.`), codecs),
    note(`~ marks an estimate. ${count(table.footers_read)} of ${count(table.totals.files)} footers were read.`),
  ]);
}

function ranking() {
  const columns = [
    ["Table", (table) => table.url],
    ["Files", (table) => table.before.files, count],
    ["After (~)", (table) => table.after.files, count],
    ["Size", (table) => table.before.bytes, bytes],
    ["Saves a month (~)", (table) => Math.max(0, table.before.money_per_month - table.after.money_per_month), money],
    ["Run (~)", (table) => table.run.seconds, time],
  ];
  const { files, bytes: size, files_in, files_out } = report.totals;
  const summary = `${count(files)} files (${bytes(size)}). Compaction would leave about ${count(files - files_in + files_out)}.`;
  return section("tables", `${count(report.tables.length)} tables, by gain for cost`, html("p", { class: "verdict" }, summary), sortable(report.tables, columns, show));
}

const urls = new Set(report.tables.map((table) => table.url));
const messages = [...report.errors, ...report.notices];
fill(document.querySelector("main"), {}, [
  report.tables.length === 0 && html("h1", {}, "No Parquet files were found"),
  report.tables.length > 1 && ranking(),
  detail,
  findings("elsewhere", "In folders with no Parquet", report.findings.filter((finding) => !urls.has(finding.table)), true),
  messages.length > 0 && section("messages", "Errors and notices", messages.slice(0, 100).map((message) => html("p", {}, message))),
]);
if (report.tables.length > 0) show(report.tables[0]);

document.getElementById("theme").addEventListener("click", () => {
  const { style } = document.documentElement;
  const isDark = style.colorScheme ? style.colorScheme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  style.colorScheme = isDark ? "light" : "dark";
});
