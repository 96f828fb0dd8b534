"use strict";

// Names come from the lake. They only ever become text nodes, with control characters spelt out.
const printable = (text) =>
  text.replace(/[\u0000-\u001f\u007f-\u009f\u202a-\u202e\u2066-\u2069]/g, (c) => `\\u{${c.charCodeAt(0).toString(16)}}`);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  for (const child of children.flat(2)) {
    if (child) node.append(typeof child === "string" ? printable(child) : child);
  }
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const note = (...children) => html("p", { class: "note" }, children);
const section = (id, title, ...children) => html("section", { id }, html("h2", {}, title), ...children);

const count = (number) => number.toLocaleString("en-US");
function bytes(size) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(size, 1)) / 10));
  return `${+(size / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power]}`;
}
const percent = (share) =>
  share === null ? "-" : share > 0 && share < 0.001 ? "<0.1%" : `${+(100 * share).toFixed(share < 0.0995 ? 1 : 0)}%`;
const money = (amount) => `$${amount.toFixed(amount > 0 && amount < 0.005 ? 4 : 2)}`;
const time = (seconds) =>
  seconds < 120 ? `${Math.ceil(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
const label = (path) => path || "(whole table)";

// A column is [title, value of a row, how a number is spelt]. Only a page of rows is ever in the document.
function sortable(rows, columns, onOpen) {
  const PAGE = 25;
  const natural = new Intl.Collator("en", { numeric: true }).compare;
  let [sorted, shown, wanted] = [[...rows], PAGE, ""];
  const body = html("tbody", {});
  const more = html("button", { type: "button", click: () => draw(4 * shown) });
  const cell = (row, [, value, spell], index) => {
    const text = spell ? spell(value(row)) : value(row);
    const content = onOpen && index === 0 ? html("button", { type: "button", click: () => onOpen(row) }, text) : text;
    return html("td", spell ? { class: "number" } : {}, content);
  };
  function draw(limit) {
    shown = limit;
    const found = sorted.filter((row) => columns[0][1](row).includes(wanted));
    body.replaceChildren(...found.slice(0, shown).map((row) => html("tr", {}, columns.map((each, index) => cell(row, each, index)))));
    more.hidden = found.length <= shown;
    more.textContent = `Show more of ${count(found.length)}`;
  }
  const heads = columns.map(([title, value, spell]) => {
    const click = () => {
      const was = head.getAttribute("aria-sort");
      const isRising = was ? was === "descending" : !spell;
      heads.forEach((other) => other.removeAttribute("aria-sort"));
      head.setAttribute("aria-sort", isRising ? "ascending" : "descending");
      sorted.sort((a, b) => (isRising ? 1 : -1) * (spell ? value(a) - value(b) : natural(value(a), value(b))));
      draw(PAGE);
    };
    const head = html("th", spell ? { class: "number" } : {}, html("button", { type: "button", click }, title));
    return head;
  });
  const find = (text) => {
    wanted = search.value = text;
    draw(PAGE);
  };
  const search = html("input", { type: "search", placeholder: "Find", "aria-label": "Find", input: () => find(search.value) });
  draw(PAGE);
  const table = html("table", {}, html("thead", {}, html("tr", {}, heads)), body);
  return Object.assign(html("div", {}, rows.length > PAGE && search, table, more), { find });
}
