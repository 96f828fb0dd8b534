"""Reads and forges the parts of a file that pyarrow does not show."""

import struct

from fastparquet.cencoding import from_buffer


def split(path):
    data = path.read_bytes()
    start = len(data) - 8 - struct.unpack("<I", data[-8:-4])[0]
    return data[:start], data[start:-8]


def join(path, body, footer):
    path.write_bytes(body + footer + struct.pack("<I", len(footer)) + b"PAR1")
    return path


def read(path):
    return from_buffer(split(path)[1], "FileMetaData")


def forge(path, change):
    footer = read(path)
    change(footer)
    return join(path, split(path)[0], bytes(footer.to_bytes()))


def keys(path):
    return {pair.key.decode(): pair.value for pair in read(path).key_value_metadata or []}


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)
