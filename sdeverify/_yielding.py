"""Under pytest, a project's `integrators` or `verification` imports as it would without us."""

import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from sdeverify._loading import PACKAGES


def _holds_sdeverify(folder: str | Path) -> bool:
    return Path(folder, "sdeverify", "plugin.py").exists()


class _TheirPackage:
    """Finds theirs though it is behind ours on the path, as an editable install is."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name not in PACKAGES:
            return None
        elsewhere = [entry for entry in sys.path if not _holds_sdeverify(entry)]
        for finder in sys.meta_path:
            if isinstance(finder, _TheirPackage) or not hasattr(finder, "find_spec"):
                continue
            spec = finder.find_spec(name, elsewhere if finder is PathFinder else None, None)
            if spec and spec.origin and not _is_a_copy_of_ours(Path(spec.origin)):
                return spec
        return None


def _is_a_copy_of_ours(file: Path) -> bool:
    return file.name == "__init__.py" and _holds_sdeverify(file.parent.parent)


class _TheirPlainFolder:
    """Finds `verification.theirs` in a folder with no __init__.py, to which Python prefers ours."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package = name.rpartition(".")[0]
        file = getattr(sys.modules.get(package), "__file__", None)
        if package not in PACKAGES or not file or not _is_a_copy_of_ours(Path(file)):
            return None
        folders = [Path(entry, package) for entry in sys.path]
        plain = [str(f) for f in folders if f.is_dir() and not (f / "__init__.py").exists()]
        return PathFinder.find_spec(name, plain)


def yield_our_names() -> Callable[[], None]:
    """Returns what undoes it."""
    first, last = _TheirPackage(), _TheirPlainFolder()
    sys.meta_path[:] = [first, *sys.meta_path, last]  # the last sees only imports that would fail

    def undo() -> None:
        sys.meta_path[:] = [finder for finder in sys.meta_path if finder not in (first, last)]

    return undo
