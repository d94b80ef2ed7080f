"""A report as a Markdown page with PNG figures, for reading on a code host."""

import re
from collections.abc import Iterable

from verification.report import layout, plots
from verification.report.text import Record


def _text(value: object) -> str:
    """Text that Markdown will not read as markup. Underscores within words are already safe."""
    escaped = re.sub(r"[\\`*\[\]<>|#!~$&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", str(value))
    return " ".join(escaped.split())


def _table(columns: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [columns, ["---"] * len(columns), *([_text(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def render_markdown(report: Record) -> dict[str, str | bytes]:
    """The files of the page, by name."""
    files: dict[str, str | bytes] = {}
    versions = ", ".join(f"{name} {number}" for name, number in report["versions"].items())
    blocks = [
        f"# {_text(report['title'])}",
        _text(report["introduction"]),
        f"**{layout.headline(report)}**",
        f"To replay: {_text(report['command'])} ({_text(versions)}).",
    ]
    checks, findings = layout.by_section(report["checks"]), layout.by_section(report["findings"])
    for section in {**findings, **checks}:
        blocks.append(f"## {_text(section)}")
        for figure in (f for f in findings.get(section, []) if f["plots"]):
            name = f"figure-{len(files) + 1}.png"
            files[name] = plots.image(figure["plots"][:2], "png")
            blocks += [_text(figure["statement"]), f"![{_text(section)}]({name})"]
        if claims := [f for f in findings.get(section, []) if not f["plots"]]:
            rows = [(c["statement"], c["reason"], layout.OUTCOMES[c["verdict"]]) for c in claims]
            blocks.append(_table(["The paper says", "We measured", "Outcome"], rows))
        if section in checks:
            rows = [(c["id"], layout.verdict_label(c), c["reason"]) for c in checks[section]]
            blocks.append(_table(["Check", "Verdict", "Evidence"], rows))
    return files | {"README.md": "\n\n".join(filter(None, blocks)) + "\n"}
