"""The notes of an npy file, which must stay outside its bytes if every reader is to open it.

They go into an extended attribute, or into a hidden file beside it where the system has none. They
start with a digest of the file, and no longer count once another program has rewritten it.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

_ATTRIBUTE = "user.semiblind"
_SAMPLE_BYTES = 2**20


def attach_notes(written: Path, path: Path, notes: str) -> None:
    """Give `notes` to the finished file `written`, which is about to become `path`."""
    content = _digest(written) + notes.encode()
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            os.setxattr(written, _ATTRIBUTE, content)
            return
    _beside(path).write_bytes(content)


def attached_notes(path: Path) -> str:
    """The file's notes, if it has any that are still true of it."""
    found = []
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            found.append(os.getxattr(path, _ATTRIBUTE))
    with suppress(OSError):
        found.append(_beside(path).read_bytes())
    if found and found[0].startswith(digest := _digest(path)):
        return found[0].removeprefix(digest).decode(errors="replace")
    return ""


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.notes")


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        start = hashlib.sha256(file.read(_SAMPLE_BYTES)).hexdigest()
    return f"{path.stat().st_size} {start}\n".encode()
