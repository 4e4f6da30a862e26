"""A result is shown here as a few lines of text, or as HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from textwrap import shorten
from typing import NamedTuple

from modewatch.advice import reword
from modewatch.console.printing.summary import Summary
from modewatch.console.printing.terminal import plain
from modewatch.console.report.facts import Fact

_WARNINGS_IN_TEXT = 3
_LONGEST_LINE = 1000
_NOTES_IN_HTML = 30
_CELL_STYLE = ' style="text-align: left; padding-right: 1em"'


class View(NamedTuple):
    """A view holds what a result says of itself, as text that is not yet escaped."""

    subject: str
    verdict: str
    summaries: Sequence[Summary]
    warnings: Sequence[str]
    notes: Sequence[str]
    facts: Sequence[Fact] = ()


def render_text(kind: str, view: View) -> str:
    lines = [f"<{kind} of {view.subject}>", view.verdict]
    lines += [f"{label}: {text}" for label, text in view.facts]
    lines += [f"Warning: {reword(warning)}" for warning in view.warnings[:_WARNINGS_IN_TEXT]]
    if len(view.warnings) > _WARNINGS_IN_TEXT:
        lines.append(f"See .warnings for all {len(view.warnings)}.")
    return "\n".join(shorten(plain(line), _LONGEST_LINE) for line in lines)


def render_html(view: View) -> str:
    parts = [_wrap("p", view.subject), f"<p>{_wrap('strong', view.verdict)}</p>"]
    if facts := [_wrap("li", f"{label}: {text}") for label, text in view.facts]:
        parts.append(f"<ul>{''.join(facts)}</ul>")
    parts += [_wrap("p", f"Warning: {reword(warning)}") for warning in view.warnings]
    parts += [_render_summary(summary) for summary in view.summaries if summary.rows]
    if notes := [reword(note) for note in view.notes if note not in view.warnings]:
        if len(notes) > _NOTES_IN_HTML:
            notes[_NOTES_IN_HTML:] = ["See .notes for the rest."]
        items = "".join(_wrap("li", note) for note in notes)
        parts.append(f"<details><summary>How it was read</summary><ul>{items}</ul></details>")
    # These classes keep a notebook from typesetting names with dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _render_summary(summary: Summary) -> str:
    def render_row(tag: str, cells: Sequence[str]) -> str:
        aligned = (_wrap(tag, cell, _CELL_STYLE) for cell in cells)
        return f"<tr>{''.join(aligned)}</tr>"

    head = render_row("th", summary.headings)
    body = "".join(render_row("td", row) for row in summary.rows)
    remarks = "".join(_wrap("p", remark) for remark in summary.remarks)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{remarks}"


def _wrap(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"
