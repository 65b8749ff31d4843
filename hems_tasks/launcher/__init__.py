"""Runs a private Airflow on this machine, as subprocesses."""
