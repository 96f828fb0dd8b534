"""lakepress against the other engines."""

import sys
from collections.abc import Callable, Mapping
from functools import partial
from statistics import median

from .page import MIB, mebibytes, table
from .peers import PEERS
from .runs import Failed, Figures, Trial

LEVELS = (1, 3)
OUT_OF_REACH = 1.5

Runs = dict[str, list[Figures]]


def seconds(runs: list[Figures]) -> float:
    return median(run.seconds for run in runs)


def peak(runs: list[Figures]) -> str:
    return mebibytes(max(run.peak_bytes for run in runs))


def in_turn(contenders: Mapping[str, Callable[[], Figures]], rounds: int) -> Runs:
    """They take turns, so that a drift in the machine's speed falls on all alike.

    A peer that fails has no runs. One that is far behind the fastest peer after the first round is not run again.
    """
    runs: Runs = {name: [] for name in contenders}
    for number in range(rounds):
        peers = {name: each[0].seconds for name, each in runs.items() if each and not name.startswith("lakepress")}
        for name, contender in contenders.items():
            is_ours = name.startswith("lakepress")
            if number == 0 or is_ours or (name in peers and peers[name] < OUT_OF_REACH * min(peers.values())):
                try:
                    runs[name].append(contender())
                except Failed as failure:
                    if is_ours:
                        raise
                    print(str(failure)[-500:], file=sys.stderr)
    return runs


def race(trial: Trial, engines: list[str], rounds: int) -> dict[str, tuple[float, str, int]]:
    peers = {f"{name} {level}": partial(trial.peer, name, level) for name in engines or PEERS for level in LEVELS}
    return best_of(in_turn({"lakepress": trial.lakepress} | peers, rounds))


def best_of(runs: Runs) -> dict[str, tuple[float, str, int]]:
    """Each engine's best time with its peak memory, and its best size, whichever levels those come from."""
    best = {}
    for engine in dict.fromkeys(name.split()[0] for name in runs):
        if levels := [each for name, each in runs.items() if name.split()[0] == engine and each]:
            fastest = min(levels, key=seconds)
            best[engine] = (seconds(fastest), peak(fastest), min(each[0].bytes_out for each in levels))
    return best


def as_table(results: Mapping[str, Mapping[str, tuple[float, str, int]]]) -> str:
    rows = []
    for job, best in results.items():
        others = [figures for engine, figures in best.items() if engine != "lakepress"]
        fastest, smallest = min(each[0] for each in others), min(each[2] for each in others)
        for engine, (time, memory, size) in best.items():
            figures = [f"{time:.1f}", f"{time / fastest:.2f}", memory, f"{size / MIB:.1f}", f"{size / smallest:.3f}"]
            rows.append([job, f"**{engine}**", *figures] if engine == "lakepress" else ["", engine, *figures])
    titles = ["Job", "Engine", "Seconds", "Of the fastest peer's", "Peak MiB", "Output MiB", "Of the smallest peer's"]
    return table(titles, rows)
