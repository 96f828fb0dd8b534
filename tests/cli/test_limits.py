"""Very large things come through, and past a limit a file is named and the rest go on."""

import struct

import footers
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from lakes import by_path, compact, data_files, events, make_lake, read_in_name_order, write


def with_schema(path, elements):
    """A file of no rows. Each element is a name, and a number of children or else an INT32."""

    def element(children):
        return (
            b"\x35\x02\x18\x01a\x15" + footers.varint(2 * children) + b"\0"
            if children
            else b"\x15\x02\x25\x02\x18\x01a\0"
        )

    schema = b"\x15\x02\x19\xfc" + footers.varint(len(elements)) + b"".join(map(element, elements))
    footers.join(path, b"PAR1", schema + b"\x16\0\x19\x0c\0")


def huge_footer(path):
    with path.open("wb") as file:
        file.seek(300 << 20)
        file.write(struct.pack("<I", 299 << 20) + b"PAR1")


def huge_page(path):
    write(path, events(9), use_dictionary=False, write_statistics=False, data_page_version="1.0")
    body, footer = footers.split(path)
    # The page's uncompressed size takes 2 bytes. The 3 more that it now takes come out of the page.
    assert body[4:7] == b"\x15\0\x15" and body[9] == 0x15
    footers.join(path, (body[:7] + footers.varint(2 * 2_000_000_000) + body[9:40] + body[43:]), footer)


def many_rows(path):
    def claim(footer):
        footer.row_groups[0].num_rows = 2**40

    footers.forge(write(path, events(9)), claim)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (huge_footer, "footer is over the limit of 256 MiB"),
        (lambda path: with_schema(path, [1] * 100_000 + [0]), "nested more than 200 deep"),
        (lambda path: with_schema(path, [200_001] + [0] * 200_001), "more than 200000 fields"),
        (huge_page, "a page claims 1.9 GiB"),
        (many_rows, "claims more than 4,294,967,296 rows"),
    ],
    ids=["footer", "depth", "columns", "page", "rows"],
)
def test_a_file_past_a_limit_is_named_and_left(tmp_path, make, words):
    lake = make_lake(tmp_path / "t", [""])
    make(lake / "part-9.parquet")
    (partition,) = by_path(compact(lake, "--sort", "user", code=1)).values()
    (file,) = partition["skipped_files"]
    assert (file["code"], partition["files_in"], len(data_files(lake))) == ("unsupported", 4, 2) and words in file[
        "reason"
    ]


def test_ten_thousand_columns(tmp_path):
    table = pa.table({f"c{number}": [number, None, -number] for number in range(10_000)})
    for number in range(2):
        write(tmp_path / "t" / f"{number}.parquet", table)
    compact(tmp_path / "t", "--sort", "c9999")
    assert pq.read_table(*data_files(tmp_path / "t")).equals(table.take([2, 2, 0, 0, 1, 1]))


def test_a_value_of_100_mb(tmp_path):
    table = pa.table({"k": [2, 1], "text": ["x" * 100_000_000, "y"]})
    for number in range(2):
        write(tmp_path / "t" / f"{number}.parquet", table, compression="zstd")
    assert "try --memory" in compact(tmp_path / "t", "--sort", "k", "--memory", "256MiB", code=1)["errors"][0]
    compact(tmp_path / "t", "--sort", "k")
    assert pq.read_table(*data_files(tmp_path / "t")).equals(table.take([1, 1, 0, 0]))


def test_row_groups_are_cut_by_their_decoded_size(tmp_path):
    text = pa.DictionaryArray.from_arrays([0] * 1500, ["x" * 1_000_000])
    for number in range(2):
        write(tmp_path / "t" / f"{number}.parquet", pa.table({"text": text}), store_schema=False)
    compact(tmp_path / "t")
    file = pq.ParquetFile(*data_files(tmp_path / "t"), read_dictionary=["text"])
    assert [file.metadata.row_group(index).num_rows for index in range(file.num_row_groups)] == [1000] * 3
    assert all(chunk.dictionary.equals(text.dictionary) for chunk in file.read()["text"].chunks)


def test_strings_that_share_prefixes_spill_by_their_real_size(tmp_path):
    text = pc.binary_join_element_wise("p" * 20_000, pa.array(range(4000)).cast(pa.string()), "")
    options = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY", "max_rows_per_page": 100}
    for number in range(3):
        write(tmp_path / "t" / f"{number}.parquet", pa.table({"text": text}), **options)
    compact(tmp_path / "t", "--sort", "text:desc", "--memory", "256MiB")
    ends = pc.utf8_slice_codeunits(pq.read_table(*data_files(tmp_path / "t"))["text"], 20_000)
    assert ends.to_pylist() == sorted([str(number) for number in range(4000)] * 3, reverse=True)


@pytest.mark.parametrize("sort", [[], ["--sort", "k:desc"]], ids=["unsorted", "sorted"])
def test_lists_that_are_far_longer_in_a_few_rows(tmp_path, sort):
    offsets = np.minimum(np.arange(100_002), 200).astype(np.int32) * 150_000
    items = (np.arange(offsets[-1]) // 1000).astype(np.int32)
    table = pa.table({"k": np.arange(100_001), "l": pa.ListArray.from_arrays(offsets, items)})
    lake = write(tmp_path / "t" / "a.parquet", table, max_rows_per_page=5).parent
    compact(lake, "--rewrite-all", "--memory", "256MiB", *sort)
    assert read_in_name_order(lake).equals(table[::-1] if sort else table)


def test_long_values_that_crowd_together_in_the_sorted_order(tmp_path):
    random, tables = np.random.default_rng(1), []
    for number in range(12):
        keys = random.permutation(2000) * 12 + number
        values = [random.bytes(500_000) if key < 400 else b"" for key in keys]
        tables.append(pa.table({"k": keys, "value": values}))
        write(tmp_path / "t" / f"{number}.parquet", tables[-1], write_batch_size=16)
    compact(tmp_path / "t", "--sort", "k", "--memory", "256MiB")
    assert read_in_name_order(tmp_path / "t").equals(pa.concat_tables(tables).sort_by("k"))


@pytest.mark.parametrize("shared", [0, 100_000], ids=["distinct", "long common prefix"])
def test_long_sort_keys_are_split_into_ranges(tmp_path, shared):
    random = np.random.default_rng(2)
    keys = [b"p" * shared + random.bytes(300_000) for _ in range(300)]
    for number in range(6):
        write(tmp_path / "t" / f"{number}.parquet", pa.table({"key": keys[number::6]}), write_batch_size=4)
    assert by_path(compact(tmp_path / "t", "--sort", "key", "--memory", "128MiB"))[""]["bytes_spilled"] > 0
    assert read_in_name_order(tmp_path / "t")["key"].to_pylist() == sorted(keys)
