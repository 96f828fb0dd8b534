"""The benchmark of a table's whole nightly job."""
