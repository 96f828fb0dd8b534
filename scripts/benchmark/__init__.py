"""The benchmark: it makes lakes, and compacts them with lakepress and with other engines."""
