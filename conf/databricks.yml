# An Asset Bundle for the nightly job. From this folder: databricks bundle deploy --var notify=ADDRESS

bundle:
  name: fairrec

sync:
  # The job needs only the wheel. This one file makes the checkout the bundle's root, and uploads nothing else of it.
  paths: [../pyproject.toml]

variables:
  notify:
    description: Who is told when a night fails
  config:
    description: The settings file, such as a copy of databricks.toml
    default: /Volumes/main/fairrec/files/databricks.toml
  export:
    description: The file for the mail tool
    default: /Volumes/main/fairrec/files/lists.csv

artifacts:
  wheel:
    type: whl
    path: ..
    build: python -m build --wheel
    dynamic_version: true  # Serverless compute would keep the code that it has cached for this version.

resources:
  jobs:
    fairrec_nightly:
      name: fairrec-nightly
      max_concurrent_runs: 1
      timeout_seconds: 14400
      schedule: { quartz_cron_expression: "0 0 2 * * ?", timezone_id: UTC }
      email_notifications:
        on_failure: ["${var.notify}"]
      parameters:
        - { name: run_date, default: "{{job.start_time.iso_date}}" }
      environments:
        - environment_key: fairrec
          spec: { environment_version: "4", dependencies: [../dist/*.whl] }
      # Databricks cannot tell one exit status from another, so no task is retried. Serverless compute would retry
      # by itself, even with max_retries at 0, unless its auto-optimization is off.
      tasks:
        - task_key: run
          environment_key: fairrec
          max_retries: 0
          disable_auto_optimization: true
          python_wheel_task:
            package_name: fairrec_spark
            entry_point: fairrec-task
            parameters: [run, "--config=${var.config}", "--run-date={{job.parameters.run_date}}"]
        - task_key: status
          depends_on: [{ task_key: run }]
          environment_key: fairrec
          max_retries: 0
          disable_auto_optimization: true
          python_wheel_task:
            package_name: fairrec_spark
            entry_point: fairrec-task
            parameters: [status, "--config=${var.config}", "--run-date={{job.parameters.run_date}}"]
        - task_key: export
          depends_on: [{ task_key: status }]
          environment_key: fairrec
          max_retries: 0
          disable_auto_optimization: true
          python_wheel_task:
            package_name: fairrec_spark
            entry_point: fairrec-task
            parameters:
              - export
              - --config=${var.config}
              - --run-date={{job.parameters.run_date}}
              - --export=${var.export}
        - task_key: prune
          depends_on: [{ task_key: export }]
          environment_key: fairrec
          max_retries: 0
          disable_auto_optimization: true
          python_wheel_task:
            package_name: fairrec_spark
            entry_point: fairrec-task
            parameters: [prune, "--config=${var.config}"]
