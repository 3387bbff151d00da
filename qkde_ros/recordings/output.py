"""Output that appears whole or not at all."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from qkde_ros.core.errors import InputError

_BAG_PART = re.compile(r"metadata\.yaml|.*\.(db3(-wal|-shm|-journal)?|mcap|bag)(\.zstd|\.active)?")


@contextmanager
def atomic_output(
    path: str | Path, force: bool = False, inputs: Iterable[str | Path | None] = ()
) -> Iterator[Path]:
    """Give a temporary path, at which the caller makes a file or a folder, and then move it to `path`.

    An existing `path` is replaced only with `force`, and never if that would harm one of `inputs`.
    """
    target = Path(os.path.realpath(path))
    _refuse_inputs(target, [Path(source).absolute() for source in inputs if source])
    _refuse_existing(target, force)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # Beside the target, because a rename is atomic only within one file system.
        workshop = Path(tempfile.mkdtemp(prefix=".qkde-", dir=target.parent))
    except OSError as error:
        raise InputError(f"cannot write in {target.parent}: {error.strerror}") from error
    try:
        draft = workshop / target.name
        yield draft
        _refuse_existing(target, force)
        _replace(target, draft)
    finally:
        shutil.rmtree(workshop, ignore_errors=True)


def _refuse_inputs(target: Path, inputs: list[Path]) -> None:
    """One file of a bag stands for its whole folder, in which a part may be a link to somewhere else."""
    for source in [*inputs, *(Path(os.path.realpath(source)) for source in inputs)]:
        in_a_bag = _BAG_PART.fullmatch(source.name) and source.with_name("metadata.yaml").exists()
        folder = Path(os.path.realpath(source.parent if in_a_bag else source))
        parts = [source, *(part for part in folder.glob("*") if _BAG_PART.fullmatch(part.name))]
        same = target.exists() and any(part.exists() and target.samefile(part) for part in parts)
        joins = target.parent == folder and _BAG_PART.fullmatch(target.name)
        if same or joins or target in (folder, *folder.parents):
            raise InputError(f"writing {target} would overwrite a part of {source}: choose another output")


def _refuse_existing(target: Path, force: bool) -> None:
    if not target.exists():
        return
    if not (target.is_file() or target.is_dir()):
        raise InputError(f"{target} is not an ordinary file: choose another output")
    if not force:
        raise InputError(f"{target} exists: pass --force to replace it, or choose another output")


def _replace(target: Path, draft: Path) -> None:
    if not (target.is_dir() or (target.exists() and draft.is_dir())):
        draft.replace(target)
        return
    for entry in target.iterdir() if target.is_dir() else ():
        rewritten = draft.is_dir() and (_BAG_PART.fullmatch(entry.name) or (draft / entry.name).exists())
        if entry.is_dir() or not rewritten:
            raise InputError(f"replacing the folder {target} would lose {entry.name}: choose another output")
    # A folder cannot be renamed over anything, so the old output steps aside first.
    old = draft.with_name("old" if draft.name != "old" else "older")
    try:
        target.rename(old)
        draft.rename(target)
    finally:
        if not target.exists():
            old.rename(target)
