"""The daemon: MQTT in, a journal, filters on threads, MQTT and HTTP out."""
