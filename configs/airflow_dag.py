"""An hourly Airflow 3 task. `pip install` lakepress's wheel on the workers."""

from datetime import UTC, datetime, timedelta

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

with DAG("lakepress", schedule="17 * * * *", start_date=datetime(2026, 1, 1, tzinfo=UTC), max_active_runs=1) as dag:
    BashOperator(
        task_id="compact",
        # With exec, a timeout's SIGTERM reaches lakepress, which finishes a swap that has begun.
        bash_command="exec lakepress run --max-duration 45m",
        env={"LAKEPRESS_CONFIG": "/etc/lakepress/lakepress.toml"},
        append_env=True,
        execution_timeout=timedelta(minutes=55),
    )
