"""Writes results into a page of the docs, between its markers, and draws the chart."""

import re
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

MIB = 2**20


def mebibytes(size: float) -> str:
    return f"{size / MIB:,.0f}"


def table(titles: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = ["| " + " | ".join(map(str, cells)) + " |\n" for cells in [titles, *rows]]
    return "".join([lines[0], "|" + "---|" * len(titles) + "\n", *lines[1:]])


def put(page: Path, part: str, text: str) -> None:
    """Replace what stands between `<!-- part -->` and `<!-- end -->`."""
    block = re.compile(f"(?<=<!-- {part} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    changed, count = block.subn(lambda _: f"\n{text}\n", page.read_text(), count=1)
    if count != 1:
        raise RuntimeError(f"{page} has no block for {part}")
    page.write_text(changed)


def chart(seconds: Mapping[str, Mapping[str, float]]) -> str:
    """A panel for each job, with a bar for each engine. Bars compare only within a panel."""
    width, height, columns = 400, 40 + 20 * max(map(len, seconds.values())), 2
    shapes = []
    for index, (job, times) in enumerate(seconds.items()):
        left, top = index % columns * width, index // columns * height
        shapes.append(f'<text x="{left + 12}" y="{top + 24}" font-weight="bold">{escape(job)}</text>')
        for rank, (engine, time) in enumerate(times.items()):
            y, length = top + 33 + 20 * rank, 230 * time / max(times.values())
            colour = "#0b6fb8" if engine == "lakepress" else "#a9b1ba"
            shapes += [
                f'<text x="{left + 92}" y="{y + 12}" text-anchor="end">{escape(engine)}</text>',
                f'<rect x="{left + 100}" y="{y}" width="{length:.1f}" height="15" fill="{colour}"/>',
                f'<text x="{left + 106 + length:.1f}" y="{y + 12}">{time:.1f} s</text>',
            ]
    size = f'width="{columns * width}" height="{-(-len(seconds) // columns) * height + 10}"'
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13" fill="#1f2328">'
    title = "<title>Seconds to compact each lake. Shorter is better.</title>"
    return "\n".join([start, title, f'<rect {size} fill="#fff"/>', *shapes, "</svg>\n"])
