"""The service's settings. Each is also the environment variable LIVERECON_<NAME>."""

from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict

from recon_core.contract.errors import InputError


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="LIVERECON_", env_ignore_empty=True, frozen=True)

    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    data: Path = Path("liverecon-data")

    max_frame_mb: int = Field(256, ge=1)
    max_json_kb: int = Field(256, ge=1)
    max_volume_side: int = Field(4096, ge=1)
    max_slice_side: int = Field(4096, ge=1)


def load_settings(**options: Any) -> Settings:
    """From the environment, and from those `options` that are not None."""
    try:
        return Settings(**{name: value for name, value in options.items() if value is not None})
    except ValidationError as error:
        faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors())
        raise InputError("invalid_setting", "; ".join(faults)) from None
