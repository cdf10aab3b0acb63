"""Write outputs under a temporary name, so that they appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .._errors import FileError
from . import signals


def check_target(target: Path, source: Path, *, force: bool) -> None:
    """Refuse a target that may not, or could not, be written."""
    full, original = target.resolve(), source.resolve()
    if full.is_relative_to(original) or original.is_relative_to(full):
        raise FileError(f"Writing {target} would change the input {source}. Choose another name for the output.")
    if not full.parent.is_dir():
        raise FileError(f"The folder {target.parent} does not exist. Create it first.")
    if full.is_dir() and any(full.iterdir()) and not (target.suffix == ".zarr" and is_zarr(full)):
        raise FileError(f"{target} is a folder that is not a zarr store, and is never replaced. Choose another name.")
    if full.exists() and not force:
        raise FileError(f"{target} exists. Pass --force to replace it, or choose another name.")


def is_zarr(path: Path) -> bool:
    """Tell a zarr store of either format."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


@contextmanager
def scratch(beside: Path) -> Iterator[Path]:
    """Yield a folder beside a target, which no signal can leave behind."""
    full = beside.resolve()
    with signals.held():
        folder = Path(tempfile.mkdtemp(prefix=f"{full.name}.partial-", dir=full.parent))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged(targets: Sequence[Path], source: Path, *, force: bool) -> Iterator[list[Path]]:
    """Yield paths to write to, which become the targets once the block has ended well and all are on disk."""
    with ExitStack() as stack:
        paths = [stack.enter_context(scratch(target)) / "new" for target in targets]
        yield paths
        for path in paths:
            _flush(path)
        for target in targets:
            check_target(target, source, force=force)  # Another run may have written it meanwhile.
        signals.checkpoint()  # The last: from here on the run completes.
        for path, target in zip(paths, targets, strict=True):
            _publish(path, target.resolve())


def _flush(path: Path) -> None:
    """Wait for the disk, as some file systems only now report that it is full."""
    for part in (path, *path.rglob("*")):
        signals.checkpoint()
        if part.is_file():
            with part.open("rb+") as file:
                os.fsync(file.fileno())


def _publish(new: Path, target: Path) -> None:
    old = new.with_name("old")
    if target.exists() and (new.is_dir() or target.is_dir()):
        target.rename(old)  # A folder cannot be replaced in one step.
    try:
        new.replace(target)
    except OSError:
        if old.exists():
            old.rename(target)
        raise
