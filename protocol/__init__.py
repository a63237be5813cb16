"""The wire: messages, topics and one MQTT session that reconnects."""
