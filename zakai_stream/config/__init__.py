"""The configuration: its records, and reading them from TOML."""

from .loading import load_config, parse_config
from .records import Config, EstimatorSettings, MqttSettings, Reading, Stream

__all__ = ["Config", "EstimatorSettings", "MqttSettings", "Reading", "Stream", "load_config", "parse_config"]
