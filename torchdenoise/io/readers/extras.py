"""Libraries that only some users need."""

import importlib
import threading
from typing import Any

from torchdenoise.errors import InputError

# A file that such a library keeps open has one position, which threads must not move under each other.
SHARED_POSITION = threading.Lock()


def require(module: str, extra: str, package: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {package}, which is not installed. Run: pip install '{package}' "
            f"(the extra torchdenoise[{extra}])."
        ) from error
