"""Writing a local file so that it appears whole or not at all."""

import os
from pathlib import Path


def replace_file(path: Path, content: bytes | memoryview) -> None:
    """Write `path` and its folders. A kill may leave a `*.partial` file beside it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    # The name is cut short so that the temporary one is never over the file system's limit.
    temporary = path.with_name(f"{path.name[:32]}.{os.urandom(8).hex()}.partial")
    try:
        temporary.write_bytes(content)
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
