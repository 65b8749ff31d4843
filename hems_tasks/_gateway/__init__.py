"""The service between the store and the devices, over MQTT. docs/gateway.md describes it."""
