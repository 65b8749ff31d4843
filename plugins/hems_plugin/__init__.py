"""The Airflow side of hems. Private, like hems_tasks."""
