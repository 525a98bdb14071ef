"""What the panel's controls say, as options of the public functions and as a command line."""

import os
import shlex
import subprocess
from dataclasses import dataclass
from typing import Any

from nlm_stream.napari.subject import Subject


@dataclass(frozen=True)
class Settings:
    method: Any = "auto"
    strength: float | None = None
    noise: str = "auto"
    axes: str = ""
    """Empty for those of the file or the layer."""
    time_radius: int | str | None = None
    hot_pixels: bool = False

    def of_model(self, subject: Subject) -> dict[str, Any]:
        """The options of the first pass that are not defaults."""
        options = {
            "noise": self.noise != "auto" and self.noise,
            "time_radius": "t" in subject.axes and self.time_radius,
            "hot_pixels": self.hot_pixels,
        }
        return subject.options | {name: value for name, value in options.items() if value}

    def of_job(self, subject: Subject, overwrite: bool) -> dict[str, Any]:
        options = {"method": self.method, "strength": self.strength, "overwrite": overwrite}
        return {name: value for name, value in options.items() if value} | self.of_model(subject)


def command_line(subject: Subject, destination: str, options: dict[str, Any]) -> str:
    """The command that does the same job. A layer that is in no file is called IN."""
    words = ["nlm-stream", "denoise", subject.origin.path or "IN", destination]
    for name, value in ({"series": subject.origin.series} | options).items():
        if value is not None:
            words += ["--" + name.replace("_", "-"), *([] if value is True else [str(value)])]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
