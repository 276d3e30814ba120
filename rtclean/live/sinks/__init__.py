"""What watches an engine: the recorder, MQTT and the monitor."""
