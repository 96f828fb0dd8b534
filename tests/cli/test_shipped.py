"""What is shipped beside the binary, each piece judged by its own tool."""

import json
import os
import shutil
import subprocess
import time
import uuid
from pathlib import Path

import pytest
import yaml
from fleets import by_table, config
from lakes import BINARY, ROOT, data_files, lakepress, make_lake
from servers import TOOLS

CONFIGS = ROOT / "configs"


def output(*command, **options):
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.fixture
def installed(tmp_path):
    """Gives a shipped text with the paths of a binary and a config that exist, and checks that they were used."""
    lake = make_lake(tmp_path / "events")
    path = config(tmp_path / "lakepress.toml", lake)
    places = {"/usr/local/bin/lakepress": BINARY, "/etc/lakepress/lakepress.toml": path}
    places |= {"/var/cache/lakepress": tmp_path, "=/spill": f"={tmp_path}"}

    def relocated(name):
        text = (CONFIGS / name).read_text()
        for old, new in places.items():
            text = text.replace(old, str(new))
        return text

    yield relocated
    assert len(data_files(lake)) == 2


def test_the_example_config(tmp_path):
    for table in ("lake/users", "firehose/clicks"):
        for path in data_files(make_lake(tmp_path / table, ["2025/12/19/14"], 5)):
            os.utime(path, (time.time() - 3600,) * 2)
    for table in ("lake/events", "lake/orders"):
        (tmp_path / table).mkdir()
    (tmp_path / "c.toml").write_text((CONFIGS / "lakepress.toml").read_text().replace("s3://my-bucket/", ""))
    document = json.loads(lakepress("run", "--config", tmp_path / "c.toml", "--json").stdout)
    assert by_table(document) == {"users": {"compacted"}, "clicks": {"compacted"}, "events": set(), "orders": set()}


def test_the_crontab(installed):
    assert output("sh", "-c", installed("crontab").splitlines()[-1].split(maxsplit=5)[5]) == ""
    assert "successfully" in output("crontab", "-n", CONFIGS / "crontab")


def test_the_systemd_units(installed, tmp_path):
    units = [tmp_path / name for name in ("lakepress.service", "lakepress.timer")]
    for unit in units:
        unit.write_text(installed(unit.name))
    output(*units[0].read_text().split("ExecStart=")[1].splitlines()[0].split())
    assert "lakepress." not in output("systemd-analyze", "verify", *units)


def test_the_cron_job(installed):
    pod = list(yaml.safe_load_all(installed("kubernetes.yaml")))[1]["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    lakepress(*pod["containers"][0]["args"])
    assert (
        output(TOOLS / "python/bin/kubernetes-validate", "--strict", CONFIGS / "kubernetes.yaml").count("passed for")
        == 2
    )


def test_the_indexed_job(lake, tmp_path):
    path, places = CONFIGS / "kubernetes-indexed-job.yaml", {"user_id,event_ts": "user", "=/spill": f"={tmp_path}"}
    assert "passed for" in output(TOOLS / "python/bin/kubernetes-validate", "--strict", path)
    text = path.read_text().replace("s3://my-bucket", str(tmp_path))
    (tmp_path / "lake/_lakepress/events").mkdir(parents=True)
    for old, new in places.items():
        text = text.replace(old, new)
    plan, commit = (line.split()[2:] for line in text.splitlines() if line.startswith("#   lakepress"))
    job = yaml.safe_load(text)["spec"]
    assert str(job["completions"]) == plan[plan.index("--tasks") + 1]
    lakepress(*plan)
    for task in range(job["completions"]):
        lakepress(*(word.replace("$(TASK)", str(task)) for word in job["template"]["spec"]["containers"][0]["args"]))
    assert "lakepress undo" in lakepress(*commit).stdout and len(data_files(lake)) == 2


def test_the_airflow_task(installed, tmp_path):
    (tmp_path / "dag.py").write_text(installed("airflow_dag.py"))
    environment = {
        "PATH": f"{Path(BINARY).parent}:{os.environ['PATH']}",
        "AIRFLOW_HOME": str(tmp_path),
        "HOME": str(tmp_path),
        "LAKEPRESS_ANY_NAMES": "true",
    }
    script = "from dag import dag; dag.validate(); dag.get_task('compact').execute({})"
    output(TOOLS / "airflow/bin/python", "-c", script, cwd=tmp_path, env=environment)


def test_each_alert_fires_on_metrics_that_a_run_writes(lake, tmp_path):
    lakepress("compact", lake, "--metrics-file", tmp_path / "m.prom")
    names = {line.split("{")[0].split()[0] for line in (tmp_path / "m.prom").read_text().splitlines() if line[0] != "#"}
    alerts = [rule["alert"] for rule in yaml.safe_load((CONFIGS / "alerts.yml").read_text())["groups"][0]["rules"]]

    def case(values, firing):
        series = [{"series": f'{name}{{table="t"}}', "values": f"{values(name)}x800"} for name in names]
        count = {"expr": 'count(ALERTS{alertstate="firing"}) or vector(0)', "eval_time": "60h"}
        return {
            "interval": "5m",
            "input_series": series,
            "promql_expr_test": [count | {"exp_samples": [{"labels": "{}", "value": firing}]}],
        }

    cases = [case(lambda name: "1+1", len(alerts)), case(lambda name: "0+300" if "timestamp" in name else "0+0", 0)]
    (tmp_path / "test.yml").write_text(
        json.dumps({"rule_files": [str(CONFIGS / "alerts.yml")], "evaluation_interval": "5m", "tests": cases})
    )
    assert "SUCCESS" in output("promtool", "test", "rules", tmp_path / "test.yml")


def test_metrics_are_well_formed_whatever_a_table_is_called(tmp_path):
    lakepress("compact", make_lake(tmp_path / 'a"b\\c\nd'), "--metrics-file", tmp_path / "m.prom")
    assert output("promtool", "check", "metrics", input=(tmp_path / "m.prom").read_text()) == ""


def test_the_release_workflow():
    assert output(TOOLS / "actionlint/bin/actionlint", ROOT / ".github/workflows/release.yml") == ""


def test_completions_complete_a_flag():
    script = lakepress("completions", "bash").stdout
    script += (
        'COMP_WORDS=(lakepress run --max-du); COMP_CWORD=2; _lakepress lakepress --max-du run; echo "${COMPREPLY[@]}"'
    )
    assert output("bash", input=script) == "--max-duration\n"


def test_the_manual_page_and_the_help_cover_every_command():
    page = output("groff", "-man", "-ww", "-Tascii", "-P-cbou", input=lakepress("man").stdout)
    commands = lakepress("--help").stdout.split("Commands:\n")[1].split("  help ")[0]
    for command in [line.split()[0] for line in commands.splitlines() if line[2] != " "]:
        assert (
            f"LAKEPRESS {command.upper()}" in page and f"  lakepress {command}" in lakepress(command, "--help").stdout
        )
    assert "--max-bytes" in page and "warning" not in page


def test_the_library_example(lake):
    # The library reads no variable, so these are named as Spark names them.
    for number, path in enumerate(data_files(lake)):
        path.rename(path.with_name(f"part-{number:05}-{uuid.uuid4()}.c000.snappy.parquet"))
    printed = output(Path(BINARY).parent / "examples/compact", lake, "user")
    assert "small_files: " in printed and "compacted dt=2025-12-19" in printed
    assert "planned: 8 files into 2" in printed and "done: 8 files into 2, 1600 rows" in printed
