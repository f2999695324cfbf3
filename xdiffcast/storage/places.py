"""Reading and replacing files, on this machine or behind any URL that fsspec reaches."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import fsspec


def replace_file(new: Path, target: Path, like: Path | None = None) -> None:
    """Flush a local file and rename it, with the permissions and group of the file it replaces, or else of ``like``."""
    with new.open("r+b") as file:
        os.fsync(file.fileno())
    earlier = target if target.exists() else like
    if earlier is not None and earlier.exists():
        _copy_permissions(earlier, new)
    os.replace(new, target)


def _copy_permissions(old: Path, new: Path) -> None:
    with suppress(OSError, AttributeError):  # as far as this user and this system allow
        shutil.copymode(old, new)
        os.chown(new, -1, old.stat().st_gid)


class Place:
    """A file, or a folder whose files have keys relative to it.

    It calls neither ``rm`` nor ``cat`` of fsspec, which would read a name as a glob.
    """

    def __init__(self, target: str) -> None:
        self.system: Any
        self.is_local = target.startswith("file://") or "://" not in target
        if self.is_local:
            self.system = fsspec.filesystem("file")
            self.path = Path(target.removeprefix("file://")).expanduser().resolve().as_posix()
        else:
            self.system, path = fsspec.core.url_to_fs(target)
            self.path = path.rstrip("/")
            self.system.invalidate_cache()

    def _at(self, key: str) -> str:
        return f"{self.path}/{key}" if key else self.path

    def is_file(self, key: str = "") -> bool:
        return bool(self.system.isfile(self._at(key)))

    def is_folder(self) -> bool:
        return bool(self.system.isdir(self.path))

    def entries(self) -> list[str]:
        """List the names directly in the folder."""
        found = self.system.ls(self.path, detail=False) if self.is_folder() else []
        return [name.rstrip("/").rpartition("/")[2] for name in found]

    def keys(self, folder: str) -> list[str]:
        """List the keys of all files under a folder in it."""
        found = self.system.find(self._at(folder)) if self.system.exists(self._at(folder)) else []
        return [name.removeprefix(f"{self.path}/") for name in found]

    def read(self, key: str = "") -> bytes:
        return bytes(self.system.cat_file(self._at(key)))

    def write(self, content: bytes, key: str = "", like: str = "") -> None:
        """Replace one file in one step. A new local file takes the permissions of the key ``like``."""
        target = self._at(key)
        folder, _, name = target.rpartition("/")
        staged = f"{folder}/.{name}.{uuid.uuid4().hex[:8]}"
        if key:
            self._make_folders(key)
        try:
            self.system.pipe_file(staged, content)
            if self.is_local:
                replace_file(Path(staged), Path(target), Path(self._at(like)) if like else None)
            else:
                try:
                    self.system.cp_file(staged, target)
                except NotImplementedError:  # FTP and SFTP, which have a rename of their own
                    self.system.mv(staged, target)
        finally:
            with suppress(OSError):
                self.system.rm_file(staged)

    def _make_folders(self, key: str) -> None:
        for parent in reversed(Path(key).parents):
            folder = self._at(parent.as_posix().removeprefix("."))
            if not self.system.isdir(folder):
                self.system.makedirs(folder, exist_ok=True)
                if self.is_local:
                    _copy_permissions(Path(self.path), Path(folder))

    def remove(self, key: str = "") -> None:
        """Remove a file, or a folder with all that is in it."""
        path = self._at(key)
        if self.is_local and os.path.islink(path):  # what it points to is not ours
            return os.unlink(path)
        found = self.system.find(path, withdirs=True, detail=True) if self.system.exists(path) else {}
        for name in sorted(found, key=len, reverse=True):
            with suppress(OSError):  # another save has removed it; or an object store has no folders
                (self.system.rmdir if found[name]["type"] == "directory" else self.system.rm_file)(name)
