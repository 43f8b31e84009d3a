"""What a page is made of. All text is plain, and the template escapes it; only a chart's `svg` is markup."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple


class Cell(NamedTuple):
    text: str
    error: str = ""
    anchor: str = ""
    is_alarming: bool = False


@dataclass(frozen=True)
class PageTable:
    kind: ClassVar[str] = "grid"
    title: str
    headers: Sequence[str]
    is_figure: Sequence[bool]
    rows: Sequence[Sequence[Cell]]
    note: str = ""
    has_total: bool = False
    is_half: bool = False
    """Stands beside a chart."""


class Tile(NamedTuple):
    label: str
    value: str
    remarks: Sequence[str] = ()


@dataclass(frozen=True)
class Tiles:
    kind: ClassVar[str] = "tiles"
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Chart:
    kind: ClassVar[str] = "chart"
    is_half: ClassVar[bool] = True
    title: str
    svg: str
    note: str = ""


@dataclass(frozen=True)
class Note:
    kind: ClassVar[str] = "note"
    text: str
    is_alarming: bool = False


@dataclass(frozen=True)
class Heading:
    kind: ClassVar[str] = "heading"
    text: str


Block = PageTable | Tiles | Chart | Note | Heading


@dataclass(frozen=True)
class PageSection:
    anchor: str
    title: str
    blocks: Sequence[Block]
    lead: str = ""


class Alert(NamedTuple):
    """Something that the reader must know before trusting a figure, and the section that says more."""

    text: str
    anchor: str
    is_grave: bool = False
