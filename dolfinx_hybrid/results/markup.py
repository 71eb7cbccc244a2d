"""Pieces of HTML, in which all text stays text."""

from collections.abc import Iterable, Sequence
from html import escape


def tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def items(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(tag('li', item) for item in texts)}</ul>"


def table(lines: Sequence[Sequence[str]]) -> str:
    rows = ("".join(tag("td" if k else "th", x) for x in line) for k, line in enumerate(lines))
    return f"<div><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"
