"""A report as a Markdown page with PNG figures, for reading on a code host."""

import re
from collections.abc import Iterable

from verification.report import layout, overview, plots
from verification.report.text import Record


def _text(value: object) -> str:
    """Text that Markdown will not read as markup. Underscores within words are already safe."""
    escaped = re.sub(r"[\\`*\[\]<>|#!~$&]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", str(value))
    return " ".join(escaped.split())


def _table(columns: list[str], rows: Iterable[tuple[str, ...]]) -> str:
    """Each row is its anchor, then its cells."""
    lines = [columns, ["---"] * len(columns)]
    for anchor, first, *rest in rows:
        lines.append([f'<a id="{anchor}"></a>{_text(first)}', *map(_text, rest)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _jump(group: overview.Group) -> str:
    return f"[{group.heading}: {len(group.items)}](#{group.heading.lower().replace(' ', '-')})"


def _bullet(item: overview.Item) -> str:
    links = ", ".join(f"[{_text(label)}](#{anchor})" for label, anchor in item.links)
    statement = (
        f"*{_text(item.statement)}*" if item.statement and item.why else _text(item.statement)
    )
    parts = (f"- **{_text(item.title)}.**", statement, _text(item.why), f"({links})")
    return " ".join(filter(None, parts))


def _evidence(check: Record) -> str:
    return f"{check['reason']} {check.get('unclaimed', '')}"


def render_markdown(report: Record) -> dict[str, str | bytes]:
    """The files of the page, by name."""
    files: dict[str, str | bytes] = {}
    report = overview.with_anchors(report)
    groups = overview.overview(report)
    versions = ", ".join(f"{name} {number}" for name, number in report["versions"].items())
    blocks = [f"# {_text(report['title'])}", f"**{layout.headline(report)}**"]
    if len(groups) > 1:
        blocks.append(" · ".join(map(_jump, groups)))
    for group in groups:
        blocks += [f"## {group.heading}", group.preface, "\n".join(map(_bullet, group.items))]
    blocks += [
        "## About this run" if groups else "",
        _text(report["introduction"]),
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
            rows = [
                (c["anchor"], c["statement"], c["reason"], layout.OUTCOMES[c["verdict"]])
                for c in claims
            ]
            blocks.append(_table(["The paper says", "We measured", "Outcome"], rows))
        if section in checks:
            rows = [
                (c["anchor"], c["id"], layout.verdict_label(c), _evidence(c))
                for c in checks[section]
            ]
            blocks.append(_table(["Check", "Verdict", "Evidence"], rows))
    return files | {"README.md": "\n\n".join(filter(None, blocks)) + "\n"}
