"""One self-contained page, with no scripts and nothing to fetch."""

from functools import cache

from jinja2 import Environment, PackageLoader
from markupsafe import Markup

from verification.report import layout, overview, plots, text
from verification.report.text import Record

_SHORT_CELL = 16  # characters: a number, an interval or a short formula is not broken across lines


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("verification.report"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        FEW_CHECKS=overview.FEW_CHECKS,
        OUTCOMES=layout.OUTCOMES,
        SHORT_CELL=_SHORT_CELL,
        by_section=layout.by_section,
        cell=text.cell,
        headline=layout.headline,
        replay=text.replay,
        svg=lambda plot: Markup(plots.inline_svg(plot)),
        verdict_label=layout.verdict_label,
    )
    return environment


def render_page(report: Record) -> str:
    report = overview.with_anchors(report)
    page = _templates().get_template("page.html")
    return page.render(report=report, groups=overview.overview(report))


def render_card(check: Record) -> str:
    """One check for a notebook."""
    return _templates().get_template("card.html").render(check=check)
