"""Finds the binary, spells its flags, and runs it."""

from __future__ import annotations

import datetime
import json
import os
import shutil
import subprocess
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

from ._results import Error, Unsettled, WrongCall

COLUMN_LISTS = ("sort", "cluster", "zorder", "bloom")


def binary() -> str:
    """The one that `LAKEPRESS_BINARY` names, else the wheel's own, else the one on the path."""
    if named := os.environ.get("LAKEPRESS_BINARY"):
        return named
    try:
        files = metadata.files("lakepress") or []
    except metadata.PackageNotFoundError:
        files = []
    # `pip install --target` records a place that it then moves the binary from.
    beside = os.path.join(os.path.dirname(os.path.dirname(__file__)), "bin", "lakepress")
    places = [*(str(file.locate()) for file in files if file.name == "lakepress"), beside, "lakepress"]
    for found in filter(None, map(shutil.which, places)):
        return found
    raise WrongCall("the lakepress binary is not here; install the wheel, or name it in LAKEPRESS_BINARY", 2)


def spelt(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.0f}s"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


def flags(options: Mapping[str, object]) -> list[str]:
    """Each value is joined to its flag, so that none can be taken for a flag."""
    words = []
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, bool) or value is None:
            words += [flag] if value else []
            continue
        values = [spelt(each) for each in value] if isinstance(value, (list, tuple)) else [spelt(value)]
        if not values and name not in COLUMN_LISTS:
            raise WrongCall(f"{name} is an empty list; give it a value, or leave it out", 2)
        words += [f"{flag}={each}" for each in ([",".join(values)] if name in COLUMN_LISTS else values)]
    return words


def run(
    command: str,
    subject: str | os.PathLike[str],
    options: Mapping[str, object],
    stdin: bytes = b"",
    prepare: Callable[[], object] | None = None,
) -> dict[str, Any]:
    """Return the command's JSON document. Its progress goes to this process's standard error."""
    words = [binary(), command, "--json", *flags(options), "--", os.fspath(subject)]
    try:
        # In a session of its own, it gets one signal for a Ctrl-C and not two, and so finishes a swap that has begun.
        process = subprocess.Popen(
            words, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True, preexec_fn=prepare
        )
    except (OSError, ValueError) as cause:
        raise WrongCall(f"cannot run {words[0]}: {cause}", 2) from cause
    with process:
        try:
            output = process.communicate(stdin)[0]
        except BaseException:
            process.terminate()
            process.communicate()
            raise
    try:
        document: dict[str, Any] = json.loads(output)
    except ValueError:
        document = {}
    code = process.returncode
    if code == 0 and document:
        return document
    ending = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
    message = "\n".join(document.get("errors") or [f"lakepress {command} {ending}"])
    raise {2: WrongCall, 3: Unsettled}.get(code, Error)(message, code, document)
