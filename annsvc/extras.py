"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType

from annsvc.errors import FailedPrecondition


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise FailedPrecondition(
            f'{purpose} needs {module.partition(".")[0]}, from the "{extra}" extra: '
            f'run pip install ".[{extra}]" in the annsvc checkout'
        ) from error
