"""What a page is made of. All text is plain, and the template escapes it; only a chart's `svg` is markup."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple


class Cell(NamedTuple):
    """One cell of a `PageTable`: its text, the error printed with it, and the section that it links to."""

    text: str
    error: str = ""
    anchor: str = ""
    is_alarming: bool = False


@dataclass(frozen=True)
class PageTable:
    """A table of formatted cells. `is_figure` has a flag for each column; with `has_total` the last row is a sum."""

    kind: ClassVar[str] = "table"
    title: str
    headers: Sequence[str]
    is_figure: Sequence[bool]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    has_total: bool = False
    is_half: bool = False
    """Stands beside a chart."""


class Tile(NamedTuple):
    """One headline figure, with short remarks below it."""

    label: str
    value: str
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Tiles:
    """A row of headline figures."""

    kind: ClassVar[str] = "tiles"
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Chart:
    """A drawn chart, which takes half of the page's width."""

    kind: ClassVar[str] = "chart"
    is_half: ClassVar[bool] = True
    title: str
    svg: str
    note: str = ""


@dataclass(frozen=True)
class Note:
    """A paragraph of remarks, or an alarm."""

    kind: ClassVar[str] = "note"
    text: str
    is_alarming: bool = False


@dataclass(frozen=True)
class Heading:
    """A subheading within a section."""

    kind: ClassVar[str] = "heading"
    text: str


Block = PageTable | Tiles | Chart | Note | Heading


@dataclass(frozen=True)
class PageSection:
    """A part of the page with its own entry in the navigation; `lead` is its opening sentence."""

    anchor: str
    title: str
    blocks: Sequence[Block]
    lead: str = ""


class Alert(NamedTuple):
    """Something that the reader must know before trusting a figure, and the section that says more."""

    text: str
    anchor: str
    is_grave: bool = False
