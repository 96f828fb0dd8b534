"""A plan, with its tasks and its commit."""

import json
from concurrent.futures import ThreadPoolExecutor

import pyarrow.parquet as pq
from lakes import as_json, data_files, start


class Plan:
    """`reach` holds the flags that lead to the store or the catalog."""

    def __init__(self, table, path, *flags, tasks=2, reach=()):
        self.path, self.tasks, self.reach = path, tasks, reach
        self.document = as_json("plan", table, "--out", path, "--tasks", tasks, *flags, *reach)

    def work(self, task, *flags, **options):
        return as_json("work", self.path, "--task", task, *flags, *self.reach, **options)

    def start(self, task):
        return start("work", self.path, "--task", task, *self.reach)

    def work_all(self, *flags, copies=1):
        with ThreadPoolExecutor(8) as pool:
            list(
                pool.map(
                    lambda task: self.work(task, *flags), [task for task in range(self.tasks) for _ in range(copies)]
                )
            )
        return self

    def commit(self, *flags, **options):
        return as_json("commit", self.path, *flags, *self.reach, **options)

    def edit(self, change):
        plan = json.loads(self.path.read_text())
        change(plan)
        self.path.write_text(json.dumps(plan))


def layout(folder):
    """In name order: each file's partition, schema, rows in their order, and the bytes of each of its chunks."""

    def of(path):
        file = pq.ParquetFile(path)
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        sizes = [[group.column(index).total_compressed_size for index in range(group.num_columns)] for group in groups]
        return str(path.parent.relative_to(folder)), file.schema_arrow.names, file.read(), sizes

    return [of(path) for path in data_files(folder)]


def outline(document):
    """A summary's partitions, less what differs from run to run."""
    varying = ("bytes_out", "swap_window_ms")
    partitions = [partition for table in document["tables"] for partition in table["partitions"]]
    return [{key: value for key, value in each.items() if key not in varying} for each in partitions]
