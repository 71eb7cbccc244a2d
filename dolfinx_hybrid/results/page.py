"""Results as HTML that needs no network and runs no script. All text is escaped."""

import base64
import tempfile
from html import escape
from pathlib import Path
from typing import Any

from .answers import answers
from .files import PathLike, atomic
from .markup import items, table, tag
from .table import as_cells

_MOST_DRAWN = 16  # outputs in one figure
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
h2 { margin-top: 2em; padding-top: 0.8em; border-top: 1px solid #bbb; font-size: 1.25em }
h3 { margin-bottom: 0.3em; font-size: 1em }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 0.9em; overflow-wrap: normal }
th, td { padding: 0.25em 1.2em 0.25em 0; border-bottom: 1px solid #ddd; text-align: left }
img { max-width: 100%; max-height: 40em; margin-top: 1em }
b { padding: 0.1em 0.5em; border-radius: 0.3em; background: #e4ecf5; font-size: 0.85em }
aside { padding: 0.1em 1em; border-left: 4px solid #b45309; background: #fdf3e3 }
small { color: #555 }
"""
_TRUST = [
    ["Word", "Meaning"],
    ["attained", "The model gives these values. The true range holds them, and may be wider."],
    ["proven", "No value of the intervals gives anything outside. The true range may be narrower."],
    ["exact", "Attained and proven agree."],
    ["estimated", "An approximation, with the errors that are listed and no guarantee."],
]


def report(path: PathLike, *results: Any, title: str = "Uncertainty report") -> None:
    """Write results as one HTML page to hand on. One rank or all may call this.

    It has what was uncertain, each answer in a sentence with how far it can be trusted, the errors
    by source, the pictures, the warnings and the versions.

    Example:
        dh.report("output/report.html", dh.bounds(problem), dh.sample(problem, 1000))
    """
    if not isinstance(path, str | Path) and not hasattr(path, "__fspath__"):
        raise TypeError('report takes the path first, as in dh.report("report.html", result).')
    if not results:
        raise ValueError("report needs at least one result.")
    sections = [_section(result) for result in results]
    uncertain = dict.fromkeys(pair for x in results for pair in _uncertain(x).items())
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{tag('title', title)}<style>{_STYLE}</style>{tag('h1', title)}",
        tag("h2", "What was uncertain"),
        table([["Input", "What is known of it"], *uncertain])
        if uncertain
        else tag("p", "No input is on record."),
        *sections,
        tag("h2", "How far an answer can be trusted"),
        table(_TRUST),
        tag("p", "All of them are for the discrete model, and say nothing of the mesh's error."),
        "</html>",
    ]
    with atomic(path) as file:
        file.write("\n".join(page).encode(errors="xmlcharrefreplace"))


def _uncertain(result: Any) -> dict[str, str]:
    return result.inputs or dict.fromkeys(result.parameters, "")


def _section(result: Any) -> str:
    said = answers(result)
    parts = [tag("h2", result.heading())]
    if result.warnings:
        parts.append(f"<aside>{tag('h3', 'Warnings')}{items(result.warnings)}</aside>")
    for x in said:
        errors = ". ".join(f"{source.capitalize()}: {size}" for source, size in x.errors.items())
        detail = "<br>" + tag("small", f"Errors by source. {errors}.") if errors else ""
        parts.append(f"<p>{escape(x.sentence)} {tag('b', x.trust)}{detail}</p>")
    parts += [table(as_cells(result.rows())), _picture(result) if len(said) <= _MOST_DRAWN else ""]
    notes = [note for note in result.notes if note not in result.warnings]
    versions = ", ".join(f"{name} {version}" for name, version in result.versions.items())
    parts += [tag("h3", "How it was found"), items(notes), tag("small", f"Made with {versions}.")]
    return f"<section>{''.join(parts)}</section>"


def _picture(result: Any) -> str:
    with tempfile.TemporaryDirectory() as folder:
        result.plot(path := Path(folder) / "picture.png")
        data = base64.b64encode(path.read_bytes()).decode()
    return f'<img alt="{escape(result.heading())}" src="data:image/png;base64,{data}">'
