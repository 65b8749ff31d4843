"""Announces each device's set-point to Home Assistant, as a sensor."""

import json
from collections.abc import Iterator

from hems_tasks._gateway.members import Members
from hems_tasks._gateway.session import Message
from hems_tasks._gateway.topics import Topics
from hems_tasks.config import Config

# Reloading the integration reads the retained set-point again, however old it is. So the template checks the deadline.
_POWER = "{{ value_json.power_kw if as_timestamp(value_json.valid_until) > as_timestamp(now()) else None }}"


def announcements(config: Config, members: Members) -> Iterator[Message]:
    prefix, topics = config.gateway.discovery_prefix, Topics(config.name)
    if prefix is None:
        return
    for device_id, home_id in members.home_of.items():
        key, topic = topics.key(home_id, device_id), topics.setpoint(home_id, device_id)
        sensor = {
            "name": "Set-point",
            "unique_id": key,
            "device": {
                "identifiers": [key],
                "name": device_id,
                "manufacturer": "hems",
                "model": members.kind_of[device_id],
            },
            "device_class": "power",
            "unit_of_measurement": "kW",
            "state_topic": topic,
            "value_template": _POWER,
            "json_attributes_topic": topic,
            "expire_after": round(60 * (config.step_minutes + config.gateway.grace_minutes)),
            "qos": 1,
        }
        yield Message(topics.discovery(prefix, home_id, device_id), json.dumps(sensor))
