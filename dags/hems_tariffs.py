"""Trigger this DAG to compare tariffs over past days, for the fleet or for single homes.

The devices are planned and steered anew under each tariff, and the records stay as they are. The result is on the run's
hems tab, and in the archive's view `tariff_comparisons`.
"""

from airflow.sdk import chain, dag
from airflow.sdk.configuration import conf

from hems_plugin import form, tariffs
from hems_plugin.tasks import DAG_DEFAULTS, as_task, choose_communities, community_task

_LABEL = "{{ task.op_kwargs['job']['community'] }}: {{ task.op_kwargs['job']['label'] }}"


@dag(
    description="What past days would have cost under other tariffs",
    schedule=None,
    params=form.tariff_fields(),
    # Its tasks are long, and priority cannot free a worker for a bid. So half of them are left alone.
    max_active_runs=1,
    max_active_tasks=max(conf.getint("core", "parallelism") // 2, 1),
    doc_md=__doc__,
    **DAG_DEFAULTS,
)
def hems_tariffs() -> None:
    jobs = as_task(choose_communities, task_display_name="Choose communities")(days_ahead=-1)
    # With `all_done`, one community's failure leaves the others their results.
    parts = as_task(tariffs.split, task_display_name="Split the work", trigger_rule="all_done")(jobs=jobs)
    chain(community_task(tariffs.prepare, task_display_name="Load inputs").expand(job=jobs), parts)
    priced = as_task(tariffs.price, task_display_name="Price one tariff", map_index_template=_LABEL).expand(job=parts)
    chain(
        priced,
        community_task(tariffs.archive, task_display_name="Archive the comparison", trigger_rule="all_done").expand(
            job=jobs
        ),
    )


hems_tariffs()
