"""The operator's pages inside Airflow. What they show is made in hems_tasks.report."""
