"""How a result finds the code that shows it, which lies above it. The package's `__init__` makes the connection."""

from collections.abc import Callable
from typing import Any

of: Callable[[Any], Any]  # Gives a `report.notebook.Display`.
