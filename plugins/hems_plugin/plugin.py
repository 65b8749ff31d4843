"""What Airflow loads through the `airflow.plugins` entry point, in every one of its processes."""

from airflow.plugins_manager import AirflowPlugin

from hems_plugin import _one_writer
from hems_plugin.pages import mount
from hems_plugin.priority import LiveFirst
from hems_plugin.timetable import DeliveryDays


class HemsPlugin(AirflowPlugin):
    name = "hems"
    timetables = [DeliveryDays]  # noqa: RUF012
    priority_weight_strategies = [LiveFirst]  # noqa: RUF012
    fastapi_apps = mount.apps()
    fastapi_root_middlewares = _one_writer.middlewares()
    external_views = mount.views()
