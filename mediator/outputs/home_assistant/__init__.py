"""MQTT discovery for Home Assistant: a device for each meter, and a sensor for each reading."""
