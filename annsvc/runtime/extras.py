"""Import an optional dependency, or say how to install it."""

import importlib
import shlex
import sys
from types import ModuleType

from annsvc.errors import FailedPrecondition


def require(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        if isinstance(error, ModuleNotFoundError):
            cause = f'from the "{extra}" extra: run {install_line(extra)}'
        else:  # Adding the extra would change nothing, since pip finds it there.
            cause = f"which is installed but failed to load ({error}): reinstall it, or use a new environment"
        raise FailedPrecondition(f"{purpose} needs {package}, {cause}") from error


def install_line(extra: str) -> str:
    """The command that adds an extra. pip takes the installed annsvc as it is, whatever it was installed from."""
    from importlib import metadata

    try:
        provided = metadata.metadata("annsvc").get_all("Provides-Extra") or ()
    except metadata.PackageNotFoundError:
        provided = ()
    # Unless this Python has annsvc with that extra on offer, the bare name could fetch somebody else's package.
    target = f'"annsvc[{extra}]"' if extra in provided else f'".[{extra}]" in the annsvc checkout'
    return f"{shlex.quote(sys.executable or 'python')} -m pip install {target}"
