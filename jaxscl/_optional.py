"""Optional dependencies."""

import importlib
from types import ModuleType


def import_optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This part of jaxscl needs `{module}`. Install it with "
            f'`pip install "jaxscl[{extra}]"`.'
        ) from error
