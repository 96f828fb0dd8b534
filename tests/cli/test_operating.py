"""Logs, metrics and the webhook."""

import json
import stat

from fleets import EAGER, config, metrics, run
from lakes import lakepress, make_lake
from proxy import Answer


def test_quiet_is_silent_unless_something_is_wrong(tmp_path, lake):
    path = config(tmp_path / "c.toml", lake, defaults=EAGER | {"quiet": True, "memory": "100MiB"})
    done = lakepress("run", "--config", path)
    assert (done.stdout, done.stderr) == ("", "")
    (lake / "dt=2025-12-19/bad.parquet").write_bytes(b"PAR1")
    done = lakepress("run", "--config", path, code=1)
    assert done.stdout == "" and len(done.stderr.splitlines()) == 1 and "bad.parquet" in done.stderr


def test_every_line_of_the_json_log_is_an_object(tmp_path, lake):
    def log(*arguments, code):
        return [
            json.loads(line) for line in lakepress(*arguments, "--log-format", "json", code=code).stderr.splitlines()
        ]

    lines = log("run", "--config", config(tmp_path / "c.toml", lake, 'ab"sent\n.'), code=1)
    assert [line["event"] for line in lines] == ["started", "partition", "partition", "error", "finished"]
    assert all({"time", "level", "message", "run_id"} <= set(line) for line in lines)
    assert (lines[1]["table"], lines[1]["files_in"], lines[-1]["exit_code"]) == (str(lake), 4, 1)
    assert [line["level"] for line in log("compact", lake, "--codec", "zip", code=2)] == ["error"]


def test_metrics_keep_the_last_success_of_a_table_that_fails(tmp_path):
    lake, file = make_lake(tmp_path / 'a"b\\c\nd'), tmp_path / "m.prom"
    path, key = config(tmp_path / "c.toml", "a*"), ("last_success_timestamp_seconds", 'a\\"b\\\\c\\nd')
    run(path, "--metrics-file", file, "--dry-run")
    assert not file.exists()
    run(path, "--metrics-file", file)
    assert stat.S_IMODE(file.stat().st_mode) == 0o644 and metrics(file)["files_out", key[1]] == 2

    file.write_text(file.read_text().replace(f" {metrics(file)[key]:.0f}\n", " 1234\n"))
    (lake / "dt=2025-12-19/bad.parquet").write_bytes(b"PAR1")
    run(path, "--metrics-file", file, code=1)
    assert (metrics(file)[key], metrics(file)["failures", key[1]]) == (1234, 1)
    run(tmp_path / "absent.toml", "--metrics-file", file, code=2)
    assert (metrics(file)[key], metrics(file)["last_run_exit_code", ""]) == (1234, 2)
    lake.rename(tmp_path / "gone")
    run(path, "--metrics-file", file, code=1)
    assert metrics(file)[key] == 1234
    run(config(tmp_path / "broken.toml", {"urll": 1}, defaults={"metrics-file": file}), code=2)
    assert metrics(file)["last_run_exit_code", ""] == 2
    for wrong in (tmp_path / "absent/m.prom", "/dev/null"):
        assert "metrics" in run(path, "--metrics-file", wrong, code=2)["errors"][0]


def test_the_webhook_gets_the_summary_and_its_url_stays_secret(tmp_path, lake, proxy):
    env, answers = {"LAKEPRESS_WEBHOOK": f"{proxy.flags[1]}/hooks/hunter2"}, [503, 200, 404]
    proxy.rule = lambda request: Answer(answers.pop(0), {}, b"")
    path = config(tmp_path / "c.toml", lake)
    run(path, "--dry-run", env=env)
    document, posted = run(path, env=env), json.loads(proxy.requests[-1].body)
    assert "8 → 2 files" in posted.pop("text") and posted == document | {"exit_code": 0}

    done = lakepress("run", "--config", path, "--json", "--metrics-file", tmp_path / "m.prom", env=env, code=1)
    assert "404" in done.stderr and "hunter2" not in done.stderr + done.stdout
    assert metrics(tmp_path / "m.prom")["last_run_exit_code", ""] == 1 and len(proxy.requests) == 3
    assert "hunter2" not in lakepress("compact", lake, "--webhook", "ftp://hunter2", code=2).stderr
