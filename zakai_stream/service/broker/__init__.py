"""The connection to the MQTT broker: messages in, and estimates out."""
