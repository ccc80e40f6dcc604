"""Import an optional dependency, or say how to install it."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from pdcomp's extra [{extra}]. In "
            f'a clone of pdcomp, run: pip install ".[{extra}]"'
        ) from error
