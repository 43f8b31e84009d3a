"""Finds the variants that a package's modules declare, so that adding one takes one file."""

import importlib
import pkgutil
from typing import Any


def declared_in(package: str, attribute: str) -> dict[str, Any]:
    """By name, in order, everything that the modules of a package and its sub-packages list under `attribute`."""
    modules = pkgutil.walk_packages(importlib.import_module(package).__path__, prefix=f"{package}.")
    variants = [
        variant for module in modules for variant in getattr(importlib.import_module(module.name), attribute, ())
    ]
    return {variant.name: variant for variant in sorted(variants, key=lambda variant: variant.name)}
