"""A result as HTML. Every text is escaped; only the drawings go in as markup."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jinja2

from backoff_fw._report import premises
from backoff_fw._report.describers import describer
from backoff_fw._study.study import dotted_items
from backoff_fw._summary import Chart, Note, Table, show

if TYPE_CHECKING:
    from backoff_fw._plugins.registry import Registry

_MOST_FIGURES = 30  # More make a page slow to draw and to read.
_PHONE, _LEAST_COLUMN, _GUTTER = 46, 7, 2  # In characters of a table's font.
_MOST_LINES = 3  # That a cell is wrapped to.
_STATUS_WORDS = {"limit": "stopped early"}


def report_html(result: Mapping[str, Any], registry: Registry | None = None) -> str:
    """The whole report: the answer, what supports it, figures, and how it was made."""
    from backoff_fw._report.figures import svg_text
    from backoff_fw._report.region import safe_region

    author = describer(result, registry)
    summary = author.summarize(result)
    shown = [*safe_region(result, registry), *author.charts(result)]
    charts = [chart for chart in shown if isinstance(chart, Chart)]
    notes = [note for note in shown if isinstance(note, Note)]
    if len(charts) > _MOST_FIGURES:
        notes.append(Note("Left out", f"The last {len(charts) - _MOST_FIGURES} figures."))
        del charts[_MOST_FIGURES:]
    last = max((n for n, b in enumerate(summary.blocks, 1) if isinstance(b, Table)), default=0)
    provenance = dict(result.get("provenance", {}))
    study = provenance.pop("study", {})
    return _render(
        "report.html",
        result,
        summary=summary,
        opening=premises.opening(result),
        blocks_shown=[*summary.blocks[:last], *premises.tables(result), *summary.blocks[last:]],
        figures=[(chart, svg_text(chart, str(index))) for index, chart in enumerate(charts)],
        notes=notes,
        provenance=[(key, _in_words(value)) for key, value in provenance.items() if value != {}],
        study=[(key, _literal(value)) for key, value in dotted_items(study, depth=2)],
    )


def notebook_html(result: Mapping[str, Any]) -> str:
    """The summary alone, which is quick and brings no style into the notebook's page."""
    return _render("notebook.html", result, summary=describer(result).summarize(result))


def _render(template: str, result: Mapping[str, Any], **values: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("backoff_fw._report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"show": show, "numeric_columns": _numeric_columns}
    environment.tests |= {"wide": _is_wide, "figure": _is_figure}
    environment.tests["table"] = lambda block: isinstance(block, Table)
    status = _STATUS_WORDS.get(result["status"], result["status"])
    status = "did not pass" if result.get("passed") is False else status
    status = "not safe" if result.get("safe") is False else status
    html = environment.get_template(template).render(result=result, status=status, **values)
    return html.encode(errors="replace").decode()  # JSON can hold half a surrogate pair.


def _is_wide(table: Table) -> bool:
    """Whether its columns would not fit a phone, even with their text wrapped."""
    columns = zip(table.columns, *table.rows, strict=False)
    return sum(max(_least_width(show(c)) for c in column) + _GUTTER for column in columns) > _PHONE


def _is_figure(text: str) -> bool:
    """A number with its unit, which must stay on one line."""
    return bool(re.fullmatch(r"([<>]= )?-?\d[\d.e+\u00a0-]*( \S{1,12})?", text))


def _least_width(text: str) -> int:
    words = [text] if _is_figure(text) else text.split(" ")
    return max(_LEAST_COLUMN, len(text) // _MOST_LINES, *map(len, words))


def _numeric_columns(table: Table) -> set[int]:
    """Those that hold nothing but numbers, even if as text, and gaps."""
    return {
        index
        for index, cells in enumerate(zip(*table.rows, strict=False))
        if all(re.fullmatch(r"[-+]?[\d.]*(e[-+]\d+)?", show(cell)) for cell in cells)
    }


def _in_words(value: Any) -> str:
    if isinstance(value, Mapping) and any(isinstance(v, Mapping) for v in value.values()):
        return "\n".join(f"{name}: {show(member)}" for name, member in value.items())
    return show(value, 4)


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{name} = {_literal(v)}' for name, v in value.items())} }}"
    return json.dumps(value, ensure_ascii=False)
