"""Coerce the config to the types of its schema, then check it."""

import contextlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from jsonschema import Draft202012Validator, ValidationError

from ndre.io.expressions import suggestion

SCHEMA = Path(__file__).resolve().parents[2] / "schemas/config.schema.yaml"
_WORDS: dict[str, dict[str, Any]] = {
    "boolean": {"true": True, "false": False},
    "null": {"null": None, "none": None},
}


class ConfigError(ValueError):
    """A mistake in the config, at the given key."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(f"config key {key}: {problem}")


def checked(config: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the config with the right types, or a ConfigError."""
    schema = yaml.safe_load(SCHEMA.read_text("utf-8"))
    config = _coerced(config, schema, "")
    # A misspelt key also leaves the right one missing, and is the more useful of the two errors.
    errors = Draft202012Validator(schema).iter_errors(config)
    for error in sorted(errors, key=lambda e: e.validator != "additionalProperties"):
        raise _explained(error)
    return dict(config)


def _coerced(value: Any, schema: Mapping[str, Any], key: str) -> Any:
    """YAML reads 1e-10 as a string, and --config delivers nothing but strings."""
    types = schema.get("type", [])
    types = [types] if isinstance(types, str) else types
    if isinstance(value, Mapping):
        known, other = schema.get("properties", {}), schema.get("additionalProperties") or {}
        return {str(k): _coerced(v, known.get(k, other), f"{key}.{k}") for k, v in value.items()}
    if isinstance(value, list):
        return [_coerced(item, schema.get("items", {}), key) for item in value]
    if value is None or isinstance(value, bool):
        return value
    for kind in _WORDS.keys() & types:
        if str(value).lower() in _WORDS[kind]:
            return _WORDS[kind][str(value).lower()]
    if "string" in types:
        return str(value)
    number = None
    if "number" in types or "integer" in types:
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            number = float(value)
    if number is None:
        return value
    if not math.isfinite(number):
        hint = "; a method with steady: true gives the limit" * key.endswith("t_final")
        raise ConfigError(key[1:], f"{value} is not a finite number{hint}")
    # 1 and 1.0 have to give the same hash.
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _explained(error: ValidationError) -> ConfigError:
    path = [str(part) for part in error.absolute_path]
    schema: Any = error.schema
    found: Any = error.instance
    if error.validator == "additionalProperties":
        key = next(key for key in found if key not in schema["properties"])
        hint = suggestion(key, schema["properties"])
        hint += " (keys for your own rules go under `user`)" * (not path)
        return ConfigError(".".join([*path, key]), f"unknown; {hint}")
    if error.validator == "enum":
        hint = suggestion(str(error.instance), schema["enum"])
        return ConfigError(".".join(path), f"{error.instance!r} is unknown; {hint}")
    return ConfigError(".".join(path) or "(top level)", error.message)
