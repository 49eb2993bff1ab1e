"""The elements of an HTML page. Only the template makes HTML, and it escapes every value."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from importlib.resources import files
from typing import Any, NamedTuple

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from bayesmort import progress
from bayesmort.io.files import draft
from bayesmort.io.text import FilePath
from bayesmort.plotting import png


class Level(IntEnum):
    """How serious a finding is."""

    GOOD = 0
    CAUTION = 1
    BAD = 2


class Finding(NamedTuple):
    """One line of the verdict, and what to do about it."""

    level: Level
    fact: str
    advice: tuple[str, ...] = ()

    def __str__(self) -> str:
        return " ".join([self.fact, *self.advice])


class Element(NamedTuple):
    """A paragraph, list, table or picture. `kind` tells the template how to show the content."""

    kind: str
    content: Any
    caption: str = ""


def text(words: str) -> Element:
    return Element("text", words)


def code(lines: str) -> Element:
    return Element("code", lines)


def bullets(items: Iterable[str], caption: str) -> Element:
    return Element("bullets", list(items), caption)


def facts(named: Mapping[str, Any]) -> Element:
    return Element("facts", dict(named))


def table(frame: pd.DataFrame, caption: str, numbers: str = "{:.3f}") -> Element:
    """Return a table of the frame without its index. `numbers` is the format of its floats."""

    def formatted(cell: Any) -> str:
        if pd.isna(cell):
            return ""
        return numbers.format(cell) if isinstance(cell, float) else str(cell)

    rows = [[formatted(cell) for cell in row] for row in frame.itertuples(index=False)]
    content = {"columns": list(frame.columns), "rows": rows, "style": "", "labels": frame.shape[1]}
    return Element("table", content, caption)


def account(frame: pd.DataFrame, caption: str, labels: int = 1, total: bool = False) -> Element:
    """Return a table whose first columns are `labels`, and whose others are figures.

    With `total`, its last row stands out.
    """
    content = table(frame, caption).content
    style = "account total" if total else "account"
    return Element("table", content | {"style": style, "labels": labels}, caption)


def picture(figure: Figure, caption: str) -> Element:
    """Return the figure as an embedded image, and close it so that a notebook does not show it."""
    plt.close(figure)
    image = {"png": png.encoded(figure), "inches": figure.get_figwidth()}
    return Element("picture", image, caption)


@dataclass(frozen=True)
class Page:
    """A report: a title, a verdict with its findings, and sections by heading.

    Attributes:
        summary: Paragraphs that follow the verdict, before its findings.
    """

    title: str
    verdict: str
    findings: list[Finding]
    sections: Mapping[str, Iterable[Element]]
    summary: Sequence[str] = ()

    def write(self, path: FilePath) -> None:
        source = files(__package__).joinpath("page.html").read_text("utf-8")
        template = jinja2.Template(
            source, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
        )
        findings = sorted(self.findings, key=lambda finding: -finding.level)
        # Sections draw their figures as they are read, and no figure should open a window.
        sections = {}
        with plt.ioff(), progress.step("Drawing the report", len(self.sections)) as step:
            for heading, elements in self.sections.items():
                if content := list(elements):
                    sections[heading] = content
                step.done += 1
        html = template.render(page=self, findings=findings, sections=sections)
        with draft(path) as file:
            file.write_text(html, "utf-8")


def worst(findings: Iterable[Finding]) -> Level:
    return max((finding.level for finding in findings), default=Level.GOOD)
