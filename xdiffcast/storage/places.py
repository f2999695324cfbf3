"""Getting a finished file or store to its place, on this machine or behind a URL, without losing what is there.

A Zarr store may hold a user's groups beside the model, and those are never moved. The new model first goes, whole,
into a journal folder inside the store. It is then copied over the old one, and the journal is removed. While a
complete journal exists, it is the model: readers use it, and the next save finishes the copy.
"""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from .disk import copy_permissions, sole_writer, sync
from .zarr_store import ATTRS_FILES, OWN_ENTRIES

JOURNAL = ".xdiffcast-journal"


def _own_files(store: Path) -> list[str]:
    """Relative to the store. The one with the attributes comes last, since it marks a copy as complete."""
    found = [file for name in OWN_ENTRIES for file in (store / name, *(store / name).rglob("*")) if file.is_file()]
    return sorted((file.relative_to(store).as_posix() for file in found), key=lambda name: name in ATTRS_FILES)


class LocalPlace:
    def __init__(self, target: str) -> None:
        self.path = Path(os.path.realpath(Path(target).expanduser()))

    @contextmanager
    def current(self) -> Iterator[Path]:
        """What is there now, as a local path that may not exist."""
        yield self.path / JOURNAL if (self.path / JOURNAL).is_dir() else self.path

    @contextmanager
    def staging(self, as_zarr: bool) -> Iterator[Path]:
        """Beside the target, since a rename is atomic only within one file system."""
        if not self.path.parent.is_dir():
            raise FileNotFoundError(f"The folder {str(self.path.parent)!r} does not exist: create it first.")
        folder = self.path.with_name(f".{self.path.name}.{uuid.uuid4().hex[:8]}")
        with sole_writer(self.path) if as_zarr else nullcontext():
            try:
                folder.mkdir(0o700)
                yield folder / "new"
            finally:
                if (folder / "old").exists() and not self.path.exists():
                    os.rename(folder / "old", self.path)
                shutil.rmtree(folder, ignore_errors=True)

    def install(self, new: Path, keep_others: bool) -> None:
        path = self.path
        entries = [*new.rglob("*"), new] if new.is_dir() else [new]
        for entry in entries:
            sync(entry)
        if path.exists() and path.is_dir() == new.is_dir():
            for entry in entries:
                # A chunk that is new takes after the store's own metadata or folder.
                like = [path / entry.relative_to(new), *(path / name for name in OWN_ENTRIES), path]
                with suppress(StopIteration):
                    copy_permissions(next(p for p in like if p.exists() and p.is_dir() == entry.is_dir()), entry)
        if new.is_dir() and keep_others:
            self._apply_journal(new.with_name("earlier"))
            os.replace(new, path / JOURNAL)
            sync(path)
            self._apply_journal(new.with_name("applied"))
            return
        if new.is_dir() and path.exists():  # a folder cannot be replaced in one step
            os.replace(path, new.with_name("old"))
        os.replace(new, path)
        sync(path.parent)

    def _apply_journal(self, scratch: Path) -> None:
        if not (journal := self.path / JOURNAL).is_dir():
            return
        folders = sorted(folder.relative_to(journal) for folder in journal.rglob("*") if folder.is_dir())
        for folder in folders:
            if not (self.path / folder).is_dir():
                (self.path / folder).mkdir()
                copy_permissions(journal / folder, self.path / folder)
        for number, name in enumerate(names := _own_files(journal)):
            copy = scratch.with_suffix(f".{number}")
            try:
                os.link(journal / name, copy)  # takes no room, so a full disk cannot stop it half way
            except OSError:
                sync(shutil.copyfile(journal / name, copy))
                copy_permissions(journal / name, copy)
            os.replace(copy, self.path / name)
        for name in set(_own_files(self.path)) - set(names):
            (self.path / name).unlink()
        for folder in (*folders, Path()):
            sync(self.path / folder)
        os.replace(journal, scratch)


class RemotePlace:
    """Anything that fsspec reaches, through local copies. Its ``rm`` and ``mv`` would read a name as a glob."""

    def __init__(self, url: str) -> None:
        import fsspec

        self.system: Any
        self.system, path = fsspec.core.url_to_fs(url)
        self.path = path.rstrip("/")
        self.journal = f"{self.path}/{JOURNAL}"

    @contextmanager
    def staging(self, as_zarr: bool = False) -> Iterator[Path]:
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder) / "new"

    def _own_files(self, store: str) -> list[str]:
        """Relative to the store. Other groups may be large, and are never fetched."""
        entries = [f"{store}/{name}" for name in OWN_ENTRIES]
        found = [file for entry in entries if self.system.exists(entry) for file in self.system.find(entry)]
        names = [file.removeprefix(f"{store}/") for file in found]
        return [name for name in names if ".." not in Path(name).parts and not Path(name).is_absolute()]

    def _has_journal(self) -> bool:
        return any(self.system.isfile(f"{self.journal}/{name}") for name in ATTRS_FILES)

    @contextmanager
    def current(self) -> Iterator[Path]:
        self.system.invalidate_cache()
        with self.staging() as copy:
            if self._has_journal():
                self._download(self.journal, copy)
            elif self.system.isfile(self.path):
                self.system.get_file(self.path, str(copy))
            elif self.system.exists(self.path) and not self._holds_only_journal():
                self._download(self.path, copy)
            yield copy

    def _holds_only_journal(self) -> bool:
        """As after a first upload that broke off."""
        return [PurePosixPath(name).name for name in self.system.ls(self.path, detail=False)] == [JOURNAL]

    def _download(self, store: str, copy: Path) -> None:
        copy.mkdir()
        for name in self._own_files(store):
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileNotFoundError):  # a save has just removed it, which the checksum will show
                self.system.get_file(f"{store}/{name}", str(copy / name))

    def _put(self, file: Path, target: str) -> None:
        self.system.makedirs(target.rpartition("/")[0], exist_ok=True)
        self.system.put_file(str(file), target)

    def _remove(self, path: str, spared: str | None = None) -> None:
        found = self.system.find(path, withdirs=True, detail=True) if self.system.exists(path) else {}
        for name in sorted(found, key=lambda name: (name.removeprefix(f"{path}/") not in ATTRS_FILES, -len(name))):
            if spared and f"{name}/".startswith(f"{spared}/"):
                continue
            if found[name]["type"] != "directory":
                self.system.rm_file(name)
            elif not (spared and name == path):
                with suppress(OSError):  # an object store has no folders
                    self.system.rmdir(name)

    def _apply_journal(self, copy: Path) -> None:
        """``copy`` is what the journal holds."""
        for name in (names := _own_files(copy)):
            self._put(copy / name, f"{self.path}/{name}")
        for name in set(self._own_files(self.path)) - set(names):
            self.system.rm_file(f"{self.path}/{name}")
        self._remove(self.journal)

    def _install_file(self, new: Path) -> None:
        staged = f"{self.path}.{uuid.uuid4().hex}.new"
        try:
            self._put(new, staged)
            try:
                self.system.cp_file(staged, self.path)
            except NotImplementedError:  # FTP and SFTP, which have a rename of their own
                self.system.mv(staged, self.path)
        finally:
            with suppress(OSError):
                self._remove(staged)

    def install(self, new: Path, keep_others: bool) -> None:
        """The earlier model is touched only once the upload is whole."""
        if not new.is_dir():
            return self._install_file(new)
        if self._has_journal():
            with self.current() as earlier:
                self._apply_journal(earlier)
        if self.system.isfile(self.path):
            self.system.rm_file(self.path)
        self._remove(self.journal)
        try:
            for name in _own_files(new):
                self._put(new / name, f"{self.journal}/{name}")
        except BaseException:
            with suppress(OSError):
                self._remove(self.journal)
                if not self.system.ls(self.path):
                    self.system.rmdir(self.path)
            raise
        if not keep_others:
            self._remove(self.path, spared=self.journal)
        self._apply_journal(new)


def place_of(target: str) -> LocalPlace | RemotePlace:
    if target.startswith("file://") or "://" not in target:
        return LocalPlace(target.removeprefix("file://"))
    return RemotePlace(target)
