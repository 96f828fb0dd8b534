function histogram(bars, targetSize) {
  const [width, height, step] = [1040, 150, 1040 / bars.length];
  const most = Math.max(1, ...bars.flatMap((bar) => [bar.before, bar.after]));
  const column = (files, x, side) => {
    // On a linear scale, the few files of the result would not show.
    const tall = ((height - 36) * Math.log1p(files)) / Math.log1p(most);
    const wide = Math.min(step / 3, 64);
    const left = side === "before" ? x - wide - 1 : x + 1;
    return files > 0 && [
      svg("rect", { class: side, x: left, y: height - tall, width: wide, height: tall, rx: 2 }),
      svg("text", { x: left + wide / 2, y: height - tall - 4 }, count(files)),
    ];
  };
  const parts = bars.map((bar, index) => {
    const [x, isGood] = [(index + 0.5) * step, bar.from === Math.floor(targetSize / 2)];
    return svg(
      "g",
      {},
      isGood && [svg("rect", { class: "band", x: index * step, width: step, height }), svg("text", { x, y: 13 }, "well sized")],
      column(bar.before, x, "before"),
      column(bar.after, x, "after"),
      svg("text", { x, y: height + 16 }, `from ${bytes(bar.from)}`),
    );
  });
  return svg("svg", { viewBox: `0 0 ${width} ${height + 22}`, role: "img", "aria-label": "Files by size, now and after" }, parts);
}

// One square for each partition, in the order of their paths.
function map(partitions, onPick) {
  const ordered = [...partitions].sort((a, b) => (a.path < b.path ? -1 : 1));
  const side = Math.max(4, Math.min(44, Math.floor(Math.sqrt((1040 * 300) / ordered.length))));
  const across = Math.floor(1040 / side);
  const most = ordered.reduce((most, partition) => Math.max(most, partition.files), 2);
  const squares = ordered.map((partition, index) => {
    const isPlanned = partition.files_in > 0;
    const place = { x: (index % across) * side, y: Math.floor(index / across) * side, width: side - 1, height: side - 1 };
    const opacity = isPlanned ? 0.3 + (0.7 * Math.log(partition.files)) / Math.log(most) : 0.45;
    const tip = `${label(partition.path)}: ${count(partition.files)} files, ${bytes(partition.bytes)}`;
    return svg("rect", { ...place, class: isPlanned ? "before" : "after", opacity, click: () => onPick(partition) }, svg("title", {}, tip));
  });
  const viewBox = `0 0 1040 ${Math.ceil(ordered.length / across) * side}`;
  return svg("svg", { class: "map", viewBox, role: "img", "aria-label": "Map of partitions" }, squares);
}

// One bar for each row group. The dashed line is a lookup, and follows the pointer.
function keyRanges({ before, after }) {
  const [width, height] = [500, 170];
  const panels = [["before", "Now", before], ["after", "Sorted (~)", after]].map(([side, title, spans]) => {
    const tall = height / spans.length;
    const bars = spans.map(([from, to], index) =>
      svg("rect", { class: side, x: Math.min(from * width, width - 2), y: index * tall, width: Math.max(2, (to - from) * width), height: 0.75 * tall }),
    );
    const [line, heading] = [svg("line", { class: "lookup", y2: height }), html("h3", { class: side })];
    const pointermove = (event) => {
      const box = event.currentTarget.getBoundingClientRect();
      panels.forEach((panel) => panel.look((event.clientX - box.left) / box.width));
    };
    const look = (place) => {
      const hits = spans.map(([from, to]) => from <= place && place <= to);
      bars.forEach((bar, index) => bar.setAttribute("opacity", hits[index] ? 1 : 0.35));
      fill(line, { x1: place * width, x2: place * width }, []);
      heading.textContent = `${title}: this lookup reads ${hits.filter(Boolean).length} of ${spans.length} row groups drawn`;
    };
    look(0.57);
    const chart = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title, pointermove }, bars, line);
    return Object.assign(html("div", {}, heading, chart), { look });
  });
  return html("div", { class: "pair" }, panels);
}
