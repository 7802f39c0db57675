"""The password and the TLS context. They are read anew for each connection, so that they can be replaced."""

import os
import ssl
from pathlib import Path

from ...config import MqttSettings
from ...errors import ConfigError


def read_password(settings: MqttSettings) -> str | None:
    if settings.password_file is not None:
        try:
            return settings.password_file.read_text(encoding="utf-8-sig").rstrip("\r\n")
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", "it is not UTF-8")
            raise ConfigError(f"mqtt.password_file: cannot read {settings.password_file}: {reason}") from None
    if settings.password_env is not None:
        if settings.password_env not in os.environ:
            raise ConfigError(f"mqtt.password_env: the environment has no variable {settings.password_env}")
        return os.environ[settings.password_env]
    return settings.password


def tls_context(settings: MqttSettings) -> ssl.SSLContext | None:
    if not settings.tls:
        return None
    key: str = "ca_file"
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
        if settings.cert_file is not None:
            key = "cert_file" if settings.key_file is None or Path(settings.key_file).exists() else "key_file"
            context.load_cert_chain(settings.cert_file, settings.key_file, password=lambda: b"")
    except OSError as error:
        reason = "not a PEM certificate with its unencrypted key" if isinstance(error, ssl.SSLError) else error.strerror
        raise ConfigError(f"mqtt.{key}: cannot use {getattr(settings, key)}: {reason}") from None
    if settings.alpn is not None:
        context.set_alpn_protocols([settings.alpn])
    return context


def check_credentials(settings: MqttSettings) -> None:
    read_password(settings)
    tls_context(settings)
