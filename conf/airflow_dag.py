"""The nightly job for Airflow 3. Copy this file into the DAGs folder, and set these Airflow variables.

fairrec_config   the settings file
fairrec_export   the file for the mail tool; {date} stands for the run date
fairrec_command  how to call fairrec, if it is not on the workers' path. It needs none of Airflow's packages.
"""

import shlex
import subprocess
from datetime import datetime, timedelta, timezone

from airflow.sdk import CronTriggerTimetable, Variable, dag, get_current_context, task
from airflow.sdk.exceptions import AirflowFailException

FINAL = {2: "Bad input or settings, or a guard stopped the night", 3: "A guarantee failed"}  # A retry would not help.


def run_date() -> str:
    """Take the day of the DAG run, so that a retry after midnight means the same night."""
    run = get_current_context()["dag_run"]
    return (run.logical_date or run.run_after).date().isoformat()


def fairrec(command: str, *flags: str) -> None:
    program = shlex.split(Variable.get("fairrec_command", "fairrec"))
    status = subprocess.run([*program, command, "--config", Variable.get("fairrec_config"), *flags]).returncode
    if status in FINAL:
        raise AirflowFailException(f"{FINAL[status]}; the log has the cause.")
    if status:
        raise RuntimeError(f"fairrec {command} ended with exit status {status}.")


@dag(
    # Under the setting create_cron_data_intervals, a bare cron string would date each run yesterday.
    schedule=CronTriggerTimetable("0 2 * * *", timezone="UTC"),
    start_date=datetime(2026, 1, 1, tzinfo=timezone.utc),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=10), "execution_timeout": timedelta(hours=4)},
)
def fairrec_nightly() -> None:
    @task
    def run() -> None:
        fairrec("run", "--run-date", run_date())

    @task(retries=0)  # Its exit status 1 says that the night is not published.
    def status() -> None:
        fairrec("status", "--run-date", run_date())

    @task
    def export() -> None:
        file = Variable.get("fairrec_export").replace("{date}", run_date())
        fairrec("export", "--run-date", run_date(), "--export", file)

    @task
    def prune() -> None:
        fairrec("prune")

    run() >> status() >> export() >> prune()


fairrec_nightly()
