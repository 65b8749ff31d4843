"""The service between the store and the devices, over MQTT. docs/guides/gateway.md describes it."""
