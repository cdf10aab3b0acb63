"""Write outputs under a temporary name, so that they appear whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import FileError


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
def staged(target: Path, source: Path, *, force: bool) -> Iterator[Path]:
    """Yield a path to write to, which becomes `target` if the block ends well."""
    full = target.resolve()
    folder = Path(tempfile.mkdtemp(prefix=f"{full.name}.partial-", dir=full.parent))
    new, old = folder / "new", folder / "old"
    try:
        yield new
        if new.is_file():
            with new.open("rb+") as file:
                os.fsync(file.fileno())  # Some file systems only now report a full disk.
        check_target(target, source, force=force)  # Another run may have written it meanwhile.
        if full.exists() and (new.is_dir() or full.is_dir()):
            full.rename(old)  # A folder cannot be replaced in one step.
        new.replace(full)
    finally:
        if old.exists() and not full.exists():
            old.rename(full)
        shutil.rmtree(folder, ignore_errors=True)
