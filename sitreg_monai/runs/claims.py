"""The one way to write a result: claim its place, find it done or make it, and commit it whole.

A result's record is a JSON file. Its ``fingerprint`` says what the result was made from, and its ``checksums`` vouch
for the other files. While those are being replaced, the record holds the fingerprint alone.
"""

import gzip
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError
from ..io.files import (
    PathLike,
    check_folder,
    content_digest,
    files_under,
    folder_key,
    is_filled,
    read_json_object,
    scratch_folder,
    settings_digest,
    write_json,
)
from .inputs import Inputs
from .locks import lock_file, locked

Record = dict[str, Any]
_REMEDY = "choose another place, or pass --overwrite to replace it"
_NO_INPUTS = Inputs()


@dataclass(frozen=True)
class Place:
    """Where one result lies.

    Attributes:
        names: all files that such a result may have, counted from ``folder``. The first arrives first and goes last.
        record: the name of its record. A result without one is never taken for done.
        kind: what messages call it.
        fills_folder: the folder is this result's alone, so a new one appears in one step.
        summaries: files that describe this result among others, and so go when it is replaced.
        is_expendable: what lies there only sums up other results, and is replaced without being asked.
    """

    folder: Path
    names: Sequence[str]
    record: str | None = None
    kind: str = "a result"
    fills_folder: bool = False
    summaries: Sequence[Path] = ()
    is_expendable: bool = False

    @classmethod
    def of_file(cls, path: PathLike, *beside: str, is_expendable: bool = False) -> "Place":
        """That of a file without a record, and of the files with these names ``beside`` it."""
        return cls(Path(path).parent, [Path(path).name, *beside], is_expendable=is_expendable)

    @property
    def paths(self) -> list[Path]:
        return [self.folder / name for name in (*self.names, self.record) if name]

    @property
    def is_one_file(self) -> bool:
        return len(self.paths) == 1 and not self.fills_folder

    def read_record(self) -> Record:
        return read_json_object(self.folder / self.record) if self.record else {}

    def stored_record(self) -> Record | None:
        """That of a finished result of any run, if none of its files is missing or empty."""
        record = self.read_record()
        files = [self.folder / name for name in self.names if name in record.get("files", self.names[:1])]
        is_finished = "options" in record or "files" in record
        return record if is_finished and all(map(is_filled, files)) else None


class Claim:
    """A context in which this run alone may write at ``place``. Entering it refuses to lose anything.

    Args:
        overwrite: whether other work may be replaced. Work that is done already is never done again.
        made_from: all that decides the result, as plain data. The package's version is added.
        inputs: the run's files, none of which may be replaced.
        sources: this result's files, which must stay as they were before ``made_from`` was taken.

    Attributes:
        done: the record, if this very result is there and whole.
    """

    def __init__(
        self,
        place: Place,
        overwrite: bool,
        made_from: Any = None,
        inputs: Inputs = _NO_INPUTS,
        sources: Inputs = _NO_INPUTS,
    ) -> None:
        self.place = place
        self.overwrite = overwrite or place.is_expendable
        self.fingerprint = None if made_from is None else settings_digest([made_from, __version__])
        self.inputs = inputs
        self.sources = sources
        self.done: Record | None = None

    def __enter__(self) -> "Claim":
        with ExitStack() as stack:
            for path in self._paths_to_lock():
                stack.enter_context(locked(path))
            self._inspect()
            self._held = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._held.close()

    def stage(self) -> Path:
        """An empty folder for the new files. The old ones stay until :meth:`commit`.

        A lone file is written in its own folder, since every writer replaces a file in one step.
        """
        if self.place.is_one_file:
            return self.place.folder
        self._staged = self._held.enter_context(scratch_folder(self._anchor))
        return self._staged

    def commit(self, record: Mapping[str, Any] | None = None) -> Record:
        """Put the staged files in the place of the old ones, and return the whole record."""
        if self.place.is_one_file:
            return dict(record or {})
        self.sources.check_unchanged()
        self._protect_inputs()
        place = self.place
        staged = self._staged
        checksums = {file.relative_to(staged).as_posix(): checksum(file) for file in files_under(staged)}
        record = {**(record or {}), "fingerprint": self.fingerprint, "files": list(checksums), "checksums": checksums}
        if place.record:
            write_json(staged / place.record, record)
        if self._anchor == place.folder:
            staged.rename(place.folder)
            return record

        for summary in self._outdated_summaries():
            summary.unlink(missing_ok=True)
        if place.record:
            write_json(place.folder / place.record, {"fingerprint": self.fingerprint})
        for name in reversed(place.names):
            _delete(place.folder, name)
        for name in dict.fromkeys((*place.names, *checksums, *filter(None, [place.record]))):
            if (staged / name).exists():
                (place.folder / name).parent.mkdir(exist_ok=True)
                (staged / name).replace(place.folder / name)
        return record

    def _paths_to_lock(self) -> Iterator[Path]:
        """The lock and the scratch files lie beside a folder that is yet to appear, and otherwise beside the record."""
        place = self.place
        self._anchor = place.folder
        if place.fills_folder and (not place.folder.exists() or lock_file(place.folder.absolute()).exists()):
            yield place.folder
        if place.folder.exists() or not place.fills_folder:
            self._anchor = place.paths[-1]
            if not place.folder.exists() or os.access(place.folder, os.W_OK):  # a protected result may still be done
                yield self._anchor

    def _inspect(self) -> None:
        place = self.place
        earlier = self.place.read_record()
        is_same_work = self.fingerprint is not None and earlier.get("fingerprint") == self.fingerprint
        at_stake = [path for path in place.paths if os.path.lexists(path)]
        if is_same_work and "checksums" not in earlier:  # its commit was cut short
            at_stake = []
        elif is_same_work:
            intact = {place.folder / name for name in earlier["checksums"] if is_intact(place.folder, name, earlier)}
            if len(intact) == len(earlier["checksums"]):
                self.done = earlier
                return
            at_stake = [path for path in at_stake[:-1] if path not in intact and not _is_damaged(path)]

        check_folder(place.folder)
        self._protect_inputs()
        if folders := [path for path in at_stake if path.is_dir()]:
            raise InputError(f"{folders[0]}: is a folder, where a file is to be written; choose another place")
        if self.overwrite or not at_stake:
            return
        if is_same_work:
            raise InputError(f"{at_stake[0]}: was changed after its result was written; {_REMEDY}")
        if self.fingerprint is None or not earlier.get("fingerprint"):
            raise InputError(f"{at_stake[0]}: exists already; {_REMEDY}")
        version = earlier.get("options", {}).get("version", __version__)
        origin = "other inputs or options" if version == __version__ else f"version {version} (this is {__version__})"
        raise InputError(f"{place.folder}: holds {place.kind} from {origin}; {_REMEDY}")

    def _outdated_summaries(self) -> Sequence[Path]:
        earlier = self.place.read_record()
        return self.place.summaries if earlier and earlier.get("fingerprint") != self.fingerprint else ()

    def _protect_inputs(self) -> None:
        for files in (self.inputs, self.sources):
            files.refuse_to_replace([*self.place.paths, *self._outdated_summaries()])


@contextmanager
def claimed_file(path: PathLike, overwrite: bool, inputs: Inputs = _NO_INPUTS) -> Iterator[None]:
    """For a result that is one file, which the block writes through :func:`~sitreg_monai.io.files.replacing`."""
    with Claim(Place.of_file(path), overwrite, inputs=inputs):
        yield


def refuse_shared_names(listed: Mapping[str, Sequence[Path]], stored: Mapping[str, Sequence[Path]]) -> None:
    """By id, the paths of a list's results and of those in its folder. They must differ on any file system."""
    owners = {folder_key(os.path.realpath(x)): name for name in stored.keys() - listed.keys() for x in stored[name]}
    for name, paths in listed.items():
        for path in paths:
            if (owner := owners.setdefault(folder_key(os.path.realpath(path)), name)) != name:
                raise InputError(f"{path}: would be written for both {owner!r} and {name!r}; give one another 'id'")


def checksum(file: Path) -> str:
    return content_digest(file)[:16]


def is_intact(folder: Path, name: str, record: Mapping[str, Any]) -> bool:
    """Whether a file is as its result's ``record`` says."""
    return checksum(folder / name) == record.get("checksums", {}).get(name)


def _is_damaged(file: Path) -> bool:
    """Whether nothing would be lost with it. A changed file that may still open could be the user's correction."""
    try:
        if file.suffix == ".npz":
            with zipfile.ZipFile(file) as archive:
                return archive.testzip() is not None
        if file.suffix == ".gz":
            with gzip.open(file) as stream:
                while stream.read(1 << 24):
                    pass
        return not file.stat().st_size
    except (EOFError, gzip.BadGzipFile, zipfile.BadZipFile, zlib.error):
        return True


def _delete(folder: Path, name: str) -> None:
    """With the subfolder that it leaves empty."""
    (folder / name).unlink(missing_ok=True)
    if (folder / name).parent != folder:
        with suppress(OSError):
            (folder / name).parent.rmdir()
