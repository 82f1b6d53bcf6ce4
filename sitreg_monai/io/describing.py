"""The settings of any object as plain data, to tell whether two runs used the same."""

import functools
import hashlib
import logging
import os
import threading
from collections.abc import Mapping
from enum import Enum
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

_NOT_SETTINGS = (np.random.RandomState, np.random.Generator, torch.Generator, threading.local, logging.Logger)


def described(value: Any, within: tuple[int, ...] = ()) -> Any:
    """Nested dictionaries, lists and text, which are the same in every process."""
    if isinstance(value, Enum | os.PathLike | torch.dtype | np.dtype | np.generic | slice | complex | bytes):
        return str(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if value is None or isinstance(value, str | bool):
        return value
    if id(value) in within or isinstance(value, _NOT_SETTINGS):
        return None
    part = functools.partial(described, within=(*within, id(value)))
    if isinstance(value, torch.Tensor):
        return part(value.detach().cpu().tolist() if value.ndim == 0 else value.detach().cpu().double().numpy())
    if isinstance(value, np.ndarray):
        return part(value.tolist()) if value.dtype == object else hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, Mapping):
        return {str(key): part(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(part, value), key=str)
    if isinstance(value, list | tuple):
        return [part(item) for item in value]
    if isinstance(value, functools.partial):
        return part([value.func, value.args, value.keywords])
    if isinstance(value, MethodType):
        return part([value.__self__, value.__name__])
    if isinstance(value, CodeType):
        return part([value.co_code, value.co_consts, value.co_names])
    if isinstance(value, FunctionType) and not str(value.__module__).startswith(("monai.", "torch.", "numpy.")):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        return part([value.__code__, value.__defaults__, closure, _constants_of(value)])
    if isinstance(value, type | ModuleType) or hasattr(value, "__qualname__"):
        return value.__name__
    return {"class": type(value).__name__, **part(_attributes(value))}


def flattened(description: Any, name: str) -> dict[str, Any]:
    """The values of nested dictionaries, under config-like ids such as ``loss#smoothness``."""
    if not isinstance(description, dict):
        return {name: description}
    return {id_: leaf for key, part in description.items() for id_, leaf in flattened(part, f"{name}#{key}").items()}


def _attributes(value: Any) -> dict[str, Any]:
    attributes = dict(getattr(value, "__dict__", {}))
    if isinstance(value, torch.nn.Module):
        own = {name: item for name, item in attributes.items() if name[0] != "_" and name != "training"}
        return own | value._modules | value._parameters | value._buffers
    return attributes


def _constants_of(function: FunctionType) -> dict[str, Any]:
    """The plain global values that a function reads, and the config ids that one in a config refers to."""
    code = function.__code__
    names = function.__globals__
    plain = (str, int, float, tuple, np.ndarray, torch.Tensor)
    referred = {key: item for key, item in names.get("__local_refs", {}).items() if key in code.co_consts}
    return {name: names[name] for name in code.co_names if isinstance(names.get(name), plain)} | referred
