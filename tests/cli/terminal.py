"""Runs the binary on a terminal."""

import os
import pty
import select
import subprocess
from contextlib import suppress

from lakes import BINARY


def on_a_terminal(answers, *arguments):
    """Gives each question the next answer, or a no. Returns the exit code, the questions, and all that was shown."""
    ours, theirs = pty.openpty()
    process = subprocess.Popen([BINARY, *map(str, arguments)], stdin=theirs, stdout=theirs, stderr=theirs)
    os.close(theirs)
    screen, answered, answers = b"", 0, iter(answers)
    with suppress(OSError):
        while select.select([ours], [], [], 60)[0] and (shown := os.read(ours, 4096)):
            screen += shown
            if screen.count(b"[y/N]") > answered:
                answered += os.write(ours, f"{next(answers, 'n')}\n".encode()) > 0
    os.close(ours)
    return process.wait(10), screen.decode().split("[y/N]")[:-1], screen.decode()
