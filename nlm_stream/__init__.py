"""Non-local means denoising for images and volumes of any size.

Start with `denoise` for arrays, `denoise_file` for files, and `denoise_files` for many files.

Messages go to the logger "nlm_stream". If you have set up no logging, Python prints its warnings to
stderr. At the level INFO it also says all that the command says.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nlm_stream.errors import InputError, ProcessingError
from nlm_stream.methods.auto.method import Auto
from nlm_stream.methods.bayes.method import Bayes
from nlm_stream.methods.model.model import Model
from nlm_stream.methods.papers.adaptive import Adaptive
from nlm_stream.methods.papers.classic import Classic
from nlm_stream.methods.papers.ct import CT
from nlm_stream.methods.papers.edge import Edge
from nlm_stream.methods.papers.prefiltered import Prefiltered
from nlm_stream.methods.papers.reduced import Reduced
from nlm_stream.version import VERSION as __version__  # noqa: F401

if TYPE_CHECKING:
    from nlm_stream.api import (
        Image,
        Preview,
        Report,
        denoise,
        denoise_file,
        denoise_files,
        fit,
        open_image,
        preview,
    )

__all__ = [
    "CT",
    "Adaptive",
    "Auto",
    "Bayes",
    "Classic",
    "Edge",
    "Image",
    "InputError",
    "Model",
    "Prefiltered",
    "Preview",
    "ProcessingError",
    "Reduced",
    "Report",
    "denoise",
    "denoise_file",
    "denoise_files",
    "fit",
    "open_image",
    "preview",
]


def __getattr__(name: str) -> Any:
    # The api loads dask, which `nlm-stream --help` should not wait for.
    if name in __all__:
        return getattr(import_module("nlm_stream.api"), name)
    raise AttributeError(f"module 'nlm_stream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
