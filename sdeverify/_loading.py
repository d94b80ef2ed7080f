"""Imports our two other packages, whose names a user's own modules may also have."""

import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

PACKAGES = ("integrators", "verification")


class HiddenPackageError(ImportError):
    """A user's module has the name of one of our packages, and Python finds it first."""


def installed_version() -> str:
    from importlib.metadata import PackageNotFoundError, version

    try:
        return version("sdeverify")
    except PackageNotFoundError:  # run from a source tree
        return "0+unknown"


def _is_ours(package: str, file: str) -> bool:
    return Path(file).resolve() == (Path(__file__).parents[1] / package / "__init__.py").resolve()


def _hiding(package: str, file: str) -> str:
    return (
        f"{file} hides sdeverify's own package `{package}`, which has the same name. "
        "Rename yours, or move it inside another package."
    )


def _found_at(package: str) -> str | None:
    """Where `import package` leads, without running any of it."""
    if (module := sys.modules.get(package)) is not None:
        folders = getattr(module, "__path__", ())  # all that one with no __init__.py has
        return getattr(module, "__file__", None) or next(iter(folders), repr(module))
    spec = find_spec(package)
    return spec.origin if spec else None


def require_ours(*packages: str) -> None:
    for package in packages:
        if (file := _found_at(package)) and not _is_ours(package, file):
            raise HiddenPackageError(_hiding(package, file), name=package, path=file)


def clashes_in(folder: Path) -> list[str]:
    """A message for each module in `folder` that hides one of ours from the scripts there."""
    specs = {package: PathFinder.find_spec(package, [str(folder)]) for package in PACKAGES}
    return [
        f"{_hiding(package, spec.origin)} In this run, `import {package}` gives sdeverify's."
        for package, spec in specs.items()
        if spec and spec.origin and not _is_ours(package, spec.origin)
    ]


def load(module: str) -> ModuleType:
    """One of our modules. `verification` needs the core, and the core needs only itself."""
    require_ours(*(["integrators"] if module.startswith("integrators") else PACKAGES))
    return import_module(module)
