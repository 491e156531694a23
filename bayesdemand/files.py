"""Writing files so that an interrupt or a full disk leaves the earlier version whole."""

from __future__ import annotations

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayesdemand.errors import StorageError


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place only if the block succeeds."""
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(path)
    except OSError as error:
        raise StorageError(f"Cannot write {str(path)!r}: {error.strerror or error}. Choose another path.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode(encoding))


def check_writable(folder: Path) -> None:
    """Create `folder` and try it, so that a long job does not fail at its last step."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            pass
    except OSError as error:
        raise StorageError(f"Cannot write into {str(folder)!r}: {error.strerror}. Choose another --out.") from error
