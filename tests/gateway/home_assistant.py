"""Runs in Home Assistant's own environment: `python home_assistant.py FOLDER PORT`.

It embeds Home Assistant without its web server, and answers one JSON command for each line of standard input.
"""

import asyncio
import json
import sys

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.setup import async_setup_component

NUMBERS = {
    "lowest": {"min": -4000, "max": 4000, "initial": -4000, "unit_of_measurement": "W"},
    "highest": {"min": -4000, "max": 4000, "initial": 4000, "unit_of_measurement": "W"},
    "measured": {"min": -4000, "max": 4000, "initial": 1250, "unit_of_measurement": "W"},
    "charge": {"min": 0, "max": 100, "initial": 40},
}


async def main(folder, port):
    hass, writes = core.HomeAssistant(folder), []
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update({"http", "file_upload"})
    await async_setup_component(hass, "homeassistant", {})
    await async_setup_component(hass, "input_number", {"input_number": NUMBERS})
    await async_setup_component(hass, "automation", {})
    await hass.async_start()
    entry = config_entries.ConfigEntry(
        version=1,
        minor_version=1,
        domain="mqtt",
        title="hems",
        data={"broker": "127.0.0.1", "port": port},
        source="user",
    )
    await hass.config_entries.async_add(entry)
    hass.bus.async_listen("call_service", lambda event: writes.append(event.data["service"]))
    while line := await hass.async_add_executor_job(sys.stdin.readline):
        command = json.loads(line)
        if command == "reload mqtt":
            await hass.config_entries.async_reload(entry.entry_id)
        if command == "reload automations":
            await hass.services.async_call("automation", "reload", blocking=True)
        states = {state.entity_id: [state.state, dict(state.attributes)] for state in hass.states.async_all()}
        print(json.dumps(states | {"writes": writes.count("set_value")}, default=str), flush=True)
    await hass.async_stop()


asyncio.run(main(sys.argv[1], int(sys.argv[2])))
