"""Safe names, and writes that are whole or absent."""

import os
import re
from pathlib import Path

__all__ = ["slug", "write"]


def slug(text: str) -> str:
    """A short piece of a file name made from any text."""
    return re.sub(r"[^\w+-]+", "_", text).strip("_-")[:40]


def write(path: Path, content: str | bytes) -> None:
    """Replace the file in one step, so that an interruption never leaves half of it."""
    draft = path.with_name(f".mpnb-{os.getpid()}.tmp")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
