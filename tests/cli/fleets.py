"""Configs, and what a run leaves for an operator."""

import json
import re

from lakes import as_json

EAGER = {"min-age": "0s", "min-files": 2}


def config(path, *tables, defaults=EAGER):
    def section(title, options):
        return title + "".join(
            f"\n{name} = {json.dumps(value, default=str, ensure_ascii=False)}" for name, value in options.items()
        )

    tables = [table if isinstance(table, dict) else {"url": table} for table in tables]
    path.write_text(
        "\n\n".join([section("[defaults]", defaults), *(section("[[table]]", table) for table in tables)]) + "\n"
    )
    return path


def run(path, *flags, **options):
    return as_json("run", "--config", path, *flags, **options)


def by_table(document, key="status"):
    return {
        table["url"].rpartition("/")[2]: {each[key] for each in table["partitions"]} for table in document["tables"]
    }


def metrics(path):
    """By name, less its prefix, and the last part of the table's URL."""
    found = re.findall(r'^lakepress_(\w+)(?:\{table="(.*)"\})? (\S+)$', path.read_text(), re.MULTILINE)
    return {(name, url.rpartition("/")[2]): float(value) for name, url, value in found}
