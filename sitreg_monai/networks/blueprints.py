"""A module of another's making as plain data, so that a model file can hold it without a pickle."""

import sys
from collections.abc import Mapping
from enum import Enum
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import nn

_LIBRARIES = ("torch.nn.", "monai.networks.", "monai.utils.enums.")
_FUNCTIONS = ("torch.nn.functional.", "torch._C._nn.")
_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


def blueprint_of(module: nn.Module) -> dict[str, Any]:
    """Its class, its attributes and the shapes of its tensors, and the same of all its parts."""
    attributes = {name: value for name, value in vars(module).items() if name not in _OF_EVERY_MODULE}
    if hooks := [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]:
        attributes["hook"] = hooks[0]
    return {
        "class": _name_of(type(module)),
        "attributes": {name: _plain(value, f"{type(module).__name__}.{name}") for name, value in attributes.items()},
        "parameters": {name: _shape_of(x) for name, x in module._parameters.items()},
        "buffers": {name: _shape_of(x) for name, x in module._buffers.items()},
        "parts": {name: None if x is None else blueprint_of(x) for name, x in module._modules.items()},
    }


def built_from(blueprint: Mapping[str, Any]) -> nn.Module:
    """Its tensors are 0 until weights are loaded. What the blueprint could not describe is an error here."""
    kind = class_named(blueprint["class"], nn.Module)
    module = kind.__new__(kind)
    nn.Module.__init__(module)
    vars(module).update({name: _revived(value) for name, value in blueprint["attributes"].items()})
    for name, shape in blueprint["parameters"].items():
        module.register_parameter(name, shape and nn.Parameter(_zeros(shape)))
    for name, shape in blueprint["buffers"].items():
        module.register_buffer(name, shape and _zeros(shape))
    for name, part in blueprint["parts"].items():
        module._modules[name] = part and built_from(part)
    return module


def class_named(name: str, base: type) -> Any:
    """A model file never imports anything but PyTorch's and MONAI's layers."""
    module, _, own = name.rpartition(".")
    home = import_module(module) if name.startswith(_LIBRARIES) else sys.modules.get(module)
    kind = getattr(home, own, None)
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise ValueError(f"Expected a network of MONAI's, or one that has been imported, got {name}.")
    return kind


def _name_of(thing: Any) -> str:
    return f"{thing.__module__}.{thing.__name__}"


def _shape_of(tensor: torch.Tensor | None) -> dict[str, Any] | None:
    return None if tensor is None else {"shape": list(tensor.shape), "is_real": tensor.is_floating_point()}


def _zeros(shape: Mapping[str, Any]) -> torch.Tensor:
    return torch.zeros(shape["shape"], dtype=torch.float32 if shape["is_real"] else torch.int64)


def _plain(value: Any, where: str) -> Any:
    """All that is not a number, text or ``None`` becomes a pair of its kind and its content."""
    if isinstance(value, Enum):
        return ["enum", [_name_of(type(value)), value.name]]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        return ["array", value.tolist()]
    if isinstance(value, list | tuple):
        return ["list" if isinstance(value, list) else "tuple", [_plain(item, where) for item in value]]
    if isinstance(value, dict):
        return ["dict", [_plain(item, where) for item in value.items()]]
    if isinstance(value, type) and issubclass(value, nn.Module):
        return ["class", _name_of(value)]
    if callable(value) and hasattr(value, "__name__") and _name_of(value).startswith(_FUNCTIONS):
        return ["function", value.__name__]
    return ["unknown", f"{where}, which is a {type(value).__name__}"]


def _revived(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    kind, content = value
    if kind == "unknown":
        raise ValueError(f"a model file cannot describe {content}")
    if kind == "enum":
        return class_named(content[0], Enum)[content[1]]
    if kind == "array":
        return np.array(content)
    if kind == "class":
        return class_named(content, nn.Module)
    if kind == "function":
        return getattr(nn.functional, content)
    return {"list": list, "tuple": tuple, "dict": dict}[kind](map(_revived, content))
