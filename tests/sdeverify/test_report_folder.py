"""A report never destroys a user's file, nor another run's results."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from sdeverify.cli import main
from verification.report import folder, store

SAVED = Path(__file__).parent / "data" / "results-format-1.json"


def report(command, *ids):
    return store.new_report("", command, [{"id": name, "verdict": "pass"} for name in ids])


def publish(report, out):
    return folder.publish(report, {"index.html": report["command"]}, out)


def commands(out):
    return sorted(json.loads(path.read_text())["command"] for path in out.rglob("*.json"))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("README.md", ["--markdown"]),
        ("figure-1.png", ["--markdown"]),
        ("index.html", []),
        ("results.json", []),
    ],
)
def test_a_users_file_is_left_alone(name, options, tmp_path, capsys):
    (tmp_path / name).write_text('{"mine": "sdeverify"}')
    main(["report", str(SAVED), "--out", str(tmp_path), *options])
    assert (tmp_path / name).read_text() == '{"mine": "sdeverify"}'
    assert (tmp_path / "sdeverify-report" / name).exists()
    printed = capsys.readouterr()
    assert str(tmp_path / name) in printed.err
    assert f"Report: {tmp_path / 'sdeverify-report'}" in printed.out


def test_our_page_is_replaced_until_someone_edits_it(tmp_path):
    files, page = {"figure-1.png": b"", "README.md": "![](figure-1.png)\n"}, tmp_path / "README.md"
    assert folder.publish(report("a"), files, tmp_path) == page
    page.write_bytes(page.read_bytes().replace(b"\n", b"\r\n"))
    assert folder.publish(report("a"), files, tmp_path) == page
    page.write_text(page.read_text() + "My remarks.")
    assert folder.publish(report("a"), files, tmp_path) != page
    assert page.read_text().endswith("My remarks.")


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("index.html", '<!DOCTYPE html>\n<html>\n<head>\n</head>\n<body class="sdeverify">\n'),
        (
            "README.md",
            "# Checks\n\n**No checks were run.**\n\n"
            "To replay: pytest (python 3.11.2, sdeverify 0.1.0, numpy 2.0.0).\n",
        ),
    ],
)
def test_pages_of_the_first_release_are_known_as_ours(name, page, tmp_path):
    (tmp_path / name).write_text(page)
    assert folder.publish(report("a"), {name: "new"}, tmp_path) == tmp_path / name


def test_a_partial_run_keeps_the_fuller_results_and_says_where(tmp_path, capsys):
    shutil.copy(SAVED, tmp_path / "results.json")
    assert main(["paper", "--only", "assumption", "--out", str(tmp_path)]) == 0
    (kept,) = (tmp_path / "earlier").iterdir()
    assert kept.read_bytes() == SAVED.read_bytes()
    assert str(kept) in capsys.readouterr().err


def test_the_same_command_replaces_results_only_if_it_repeats_them(tmp_path, capsys):
    publish(report("pytest", "a"), tmp_path)
    publish(report("pytest", "a", "b"), tmp_path)
    assert commands(tmp_path) == ["pytest"]
    assert "Replacing" in capsys.readouterr().err
    publish(report("pytest", "b"), tmp_path)
    assert commands(tmp_path) == ["pytest", "pytest"]


def test_runs_that_end_together_all_keep_their_results(tmp_path):
    names = list("abcdef")
    with ThreadPoolExecutor(len(names)) as pool:
        list(pool.map(lambda name: publish(report(name, "x"), tmp_path), names))
    assert commands(tmp_path) == names
    last = store.load(tmp_path / "results.json")["command"]
    assert (tmp_path / "index.html").read_text().startswith(last)


def test_a_lock_that_is_never_freed_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_PATIENCE", 0)
    with folder.SoftFileLock(tmp_path / ".sdeverify.lock"), ThreadPoolExecutor(1) as other:
        page = other.submit(publish, report("a", "x"), tmp_path).result()
    assert page == tmp_path / "sdeverify-report" / "index.html"


def test_files_with_our_folders_names_and_broken_links_are_left_alone(tmp_path):
    publish(report("a", "x"), tmp_path)
    for name in ("earlier", "sdeverify-report"):
        (tmp_path / name).write_text("mine")
    publish(report("b", "x"), tmp_path)
    (tmp_path / "README.md").symlink_to("unmounted")
    page = folder.publish(report("c", "x"), {"README.md": ""}, tmp_path)
    assert page == tmp_path / "sdeverify-report-2" / "README.md"
    assert commands(tmp_path) == ["a", "b", "c"]
