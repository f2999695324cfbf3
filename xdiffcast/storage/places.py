"""Getting a finished file or store to its place, on this machine or behind a URL, without losing what is there."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .container import copy_permissions, sync
from .zarr_store import OWN_ENTRIES


class LocalPlace:
    def __init__(self, target: str) -> None:
        self.path = Path(os.path.realpath(Path(target).expanduser()))

    @contextmanager
    def current(self) -> Iterator[Path]:
        """What is there now, as a local path that may not exist."""
        yield self.path

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Beside the target, since a rename is atomic only within one file system."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder {str(self.path.parent)!r} does not exist: create it first.")
        folder = Path(tempfile.mkdtemp(prefix=f".{self.path.name}.", dir=self.path.parent))
        try:
            yield folder / "new"
        finally:
            # If the earlier store could not be put back, this is the only copy of it.
            if not (folder / "old").exists():
                shutil.rmtree(folder, ignore_errors=True)

    def install(self, new: Path, keep_others: bool) -> None:
        path, old = self.path, new.with_name("old")
        entries = [*new.rglob("*"), new] if new.is_dir() else [new]
        for entry in entries:
            sync(entry)
        if path.exists() and path.is_dir() == new.is_dir():
            for entry in entries:
                # A chunk that is new takes after the store's own metadata or folder.
                like = [path / entry.relative_to(new), *(path / name for name in OWN_ENTRIES), path]
                with suppress(StopIteration):
                    copy_permissions(next(p for p in like if p.exists() and p.is_dir() == entry.is_dir()), entry)
        if new.is_dir() and path.exists():
            others = [entry.name for entry in path.iterdir() if entry.name not in OWN_ENTRIES] if keep_others else []
            _swap(path, new, old, others)
        else:
            os.replace(new, path)
        sync(path.parent)


def _swap(path: Path, new: Path, old: Path, others: list[str]) -> None:
    """A folder cannot be replaced in one step, so each step is undone if a later one fails."""
    done: list[tuple[Path, Path]] = []
    try:
        for source, target in [(path, old), (new, path), *((old / name, path / name) for name in others)]:
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.rename(target, source)
        raise
    os.rename(old, old.with_name("replaced"))


class RemotePlace:
    """Anything that fsspec reaches. Files are read and written through local copies."""

    def __init__(self, url: str) -> None:
        import fsspec

        self.system: Any
        self.system, path = fsspec.core.url_to_fs(url)
        self.path = path.rstrip("/")

    @contextmanager
    def staging(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder) / "new"

    def _own_files(self) -> list[str]:
        """Relative to the store. Other groups may be large, and are never fetched."""
        entries = [f"{self.path}/{name}" for name in OWN_ENTRIES]
        found = [file for entry in entries if self.system.exists(entry) for file in self.system.find(entry)]
        names = [file.removeprefix(f"{self.path}/") for file in found]
        return [name for name in names if ".." not in Path(name).parts and not Path(name).is_absolute()]

    @contextmanager
    def current(self) -> Iterator[Path]:
        with self.staging() as copy:
            if self.system.isfile(self.path):
                self.system.get_file(self.path, str(copy))
            elif self.system.exists(self.path):
                copy.mkdir()
                for name in self._own_files():
                    (copy / name).parent.mkdir(parents=True, exist_ok=True)
                    self.system.get_file(f"{self.path}/{name}", str(copy / name))
            yield copy

    def install(self, new: Path, keep_others: bool) -> None:
        """The earlier model is touched only once the upload is whole. An object store has no atomic rename."""
        system, staged = self.system, f"{self.path}.{uuid.uuid4().hex}.new"
        names = sorted(f"/{file.relative_to(new).as_posix()}" for file in new.rglob("*") if file.is_file()) or [""]
        try:
            for name in names:
                system.makedirs(f"{staged}{name}".rpartition("/")[0], exist_ok=True)
                system.put_file(f"{new}{name}", f"{staged}{name}")
        except BaseException:
            with suppress(OSError):
                system.rm(staged, recursive=True)
            raise
        if new.is_dir() and not keep_others and system.exists(self.path):
            system.rm(self.path, recursive=True)
        stale = {f"/{name}" for name in self._own_files()} - set(names) if new.is_dir() else set()
        for name in names:
            system.makedirs(f"{self.path}{name}".rpartition("/")[0], exist_ok=True)
            system.mv(f"{staged}{name}", f"{self.path}{name}")
        for name in stale:
            system.rm_file(f"{self.path}{name}")
        with suppress(OSError):  # folders that are now empty
            system.rm(staged, recursive=True)


def place_of(target: str) -> LocalPlace | RemotePlace:
    if target.startswith("file://") or "://" not in target:
        return LocalPlace(target.removeprefix("file://"))
    return RemotePlace(target)
