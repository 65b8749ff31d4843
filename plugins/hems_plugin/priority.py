"""Which task gets a free worker."""

from typing import TYPE_CHECKING

from airflow.task.priority_strategy import PriorityWeightStrategy

if TYPE_CHECKING:
    from airflow.models.taskinstance import TaskInstance


class LiveFirst(PriorityWeightStrategy):
    """Scheduled runs, then triggered ones, then backfills, so that no amount of history holds up a bid."""

    def get_weight(self, ti: "TaskInstance") -> int:
        run_type = ti.run_id.partition("__")[0]
        return {"scheduled": 100, "backfill": 1}.get(run_type, 10)
