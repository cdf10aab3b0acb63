"""Write outputs under a temporary name, so that they appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .._errors import FileError
from . import signals


def check_targets(targets: Sequence[Path], inputs: Sequence[Path], *, force: bool) -> None:
    """Refuse targets that may not, or could not, be written. Only the first may be a zarr store."""
    for i, target in enumerate(targets):
        full = _real(target)
        for source in inputs:
            if _overlap(target, source):
                raise FileError(f"Writing {target} would change the input {source}. Choose another name for it.")
        if i and _overlap(target, targets[0]):
            raise FileError(f"The table {target} would overwrite the output. Choose another name for it.")
        if os.path.lexists(full) or target.exists():
            if not (full.is_file() or (i == 0 and target.suffix == ".zarr" and is_zarr(full))):
                raise FileError(
                    f"{target} is neither a regular file nor an earlier zarr output, and is never replaced. Choose "
                    "another name."
                )
            if not force:
                raise FileError(f"{target} exists. Pass --force to replace it, or choose another name.")
        if not full.parent.is_dir():
            raise FileError(f"The folder {target.parent} does not exist. Create it first.")
        if not os.access(full.parent, os.W_OK | os.X_OK):
            raise FileError(f"The folder {target.parent} may not be written to. Choose another.")


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # `resolve` raises on a loop of links.


def _overlap(one: Path, other: Path) -> bool:
    """Tell whether either path lies in the other, also through links, mounts or another letter case."""

    def within(inner: Path, outer: Path) -> bool:
        places = (inner, *inner.parents)
        return outer in places or (outer.exists() and any(p.exists() and p.samefile(outer) for p in places))

    return within(_real(one), _real(other)) or within(_real(other), _real(one))


def is_zarr(path: Path) -> bool:
    """Tell a zarr store of either format."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


@contextmanager
def scratch(beside: Path) -> Iterator[Path]:
    """Yield a folder beside a target, which no signal can leave behind."""
    full = _real(beside)
    with signals.held():
        folder = Path(tempfile.mkdtemp(prefix=f"{full.name}.partial-", dir=full.parent))
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staged(targets: Sequence[Path], inputs: Sequence[Path], *, force: bool) -> Iterator[list[Path]]:
    """Yield paths to write to, which become the targets once the block has ended well and all are on disk."""
    with ExitStack() as stack:
        paths = [stack.enter_context(scratch(target)) / "new" for target in targets]
        yield paths
        for path in paths:
            _flush(path)
        check_targets(targets, inputs, force=force)  # Another run may have written them meanwhile.
        signals.checkpoint()  # The last: from here on the run completes.
        for path, target in zip(paths, targets, strict=True):
            _publish(path, _real(target))


def _flush(path: Path) -> None:
    """Wait for the disk, as some file systems only now report that it is full."""
    for part in (path, *path.rglob("*")):
        signals.checkpoint()
        if part.is_file():
            with part.open("rb+") as file:
                os.fsync(file.fileno())


def _publish(new: Path, target: Path) -> None:
    old = new.with_name("old")
    if target.exists() and new.is_dir() == target.is_dir():
        with suppress(OSError, AttributeError):  # Not every system has groups and modes, or lets us set them.
            shutil.copymode(target, new)
            os.chown(new, -1, target.stat().st_gid)
    if target.exists() and (new.is_dir() or target.is_dir()):
        target.rename(old)  # A folder cannot be replaced in one step.
    try:
        new.replace(target)
    except OSError:
        if old.exists():
            old.rename(target)
        raise
