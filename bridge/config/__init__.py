"""YAML in, validated and immutable settings out."""

from bridge.config.loader import load_config
from bridge.config.problems import ConfigError
from bridge.config.settings import Config

__all__ = ["Config", "ConfigError", "load_config"]
