"""Optional dependencies."""

from importlib import import_module
from types import ModuleType

from nlm_stream.errors import InputError


def import_extra(module: str, extra: str, package: str = "") -> ModuleType:
    """Import an optional dependency, or say how to install it. `package` is its name on PyPI."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs {module}, which is not installed. Run `pip install {package or module}`, "
            f'or `pip install ".[{extra}]"` in a clone of nlm-stream.'
        ) from error
