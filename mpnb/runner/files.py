"""Safe names, and writes that are whole or absent."""

import os
import re
import shutil
import tempfile
from pathlib import Path

__all__ = ["make_folder", "slug", "write"]


def slug(text: str) -> str:
    """A short piece of a file name made from any text."""
    safe = re.sub(r"[^\w.+-]+", "_", text)
    return safe.encode()[:60].decode(errors="ignore").strip("._-")


def make_folder(folder: Path) -> None:
    """Make the folder, and try it: permission bits do not tell the whole story."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise ValueError(f"cannot write to the folder {folder} ({cause}): name another") from None


def write(path: Path, content: str | bytes) -> None:
    """Replace the file in one step, so that an interruption never leaves half of it."""
    draft = path.with_name(f".mpnb-{os.getpid()}.tmp")
    try:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise ValueError(f"cannot write {path} ({error.strerror}): use another folder") from None
    finally:
        draft.unlink(missing_ok=True)
