"""Strict JSON: no NaN, and null for what is missing or infinite."""

import dataclasses
import json
import math
from collections.abc import Mapping
from datetime import date
from pathlib import PurePath
from typing import Any

import numpy as np


def plain(item: Any) -> Any:
    """`item` as dicts, lists, text, finite numbers and None. A `to_dict` method is honoured."""
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    if item is None or isinstance(item, str | int):
        return item
    if hasattr(item, "to_dict"):
        return item.to_dict()
    if hasattr(item, "model_dump"):
        return plain(item.model_dump())
    if dataclasses.is_dataclass(item):
        return plain_fields(item)
    if isinstance(item, Mapping):
        return {str(key): plain(value) for key, value in item.items()}
    if isinstance(item, date):
        return item.isoformat()
    if isinstance(item, PurePath):
        return str(item)
    return [plain(value) for value in item]


def plain_fields(item: Any) -> dict[str, Any]:
    return {field.name: plain(getattr(item, field.name)) for field in dataclasses.fields(item)}


def to_json(item: Any, *, indent: int | None = None) -> str:
    return json.dumps(plain(item), ensure_ascii=False, allow_nan=False, indent=indent)
