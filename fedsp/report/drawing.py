"""A drawing as a list of marks, which can be saved as SVG or as PNG.

Lengths are CSS pixels from the top left corner. A mark carries its own style, so that a figure
looks the same in the report, in a file of its own and in a paper.
"""

import base64
import io
import math
import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple
from xml.etree import ElementTree

from fedsp.core.errors import printable

Point = tuple[float, float]
Anchor = Literal["start", "middle", "end"]

INK = "currentColor"  # black in a file, and the colour of the text in a page
FONT_SIZE = 13
LINE_HEIGHT = 16
_LONGEST_TEXT = 240  # characters; of more, the middle is left out
_OVERSAMPLING = 2  # of a PNG


class Stroke(NamedTuple):
    """A line through points."""

    points: Sequence[Point]
    colour: str = INK
    width: float = 1.0
    opacity: float = 1.0
    dashes: tuple[int, ...] = ()  # the lengths of what is drawn and what is not, in turn


class Area(NamedTuple):
    """A filled polygon."""

    points: Sequence[Point]
    colour: str
    opacity: float = 1.0


class Dot(NamedTuple):
    """A disc, or a ring."""

    centre: Point
    radius: float
    colour: str
    is_ring: bool = False


class Text(NamedTuple):
    """A line of text. Its place is at half its height."""

    place: Point
    text: str
    anchor: Anchor = "start"


class Pixels(NamedTuple):
    """A PNG, stretched to a size without smoothing."""

    corner: Point
    size: Point
    png: bytes


Mark = Stroke | Area | Dot | Text | Pixels


class Drawing(NamedTuple):
    """Marks on a sheet, with the later ones on top."""

    description: str
    width: float
    height: float
    marks: Sequence[Mark]


# Room for text. The reader's font is not known, so these are the widths of a broad one.


def _character_width(character: str) -> float:
    if character in " .,:;!|'ijlI()[]ftr-":
        return 0.38
    if character in "mwMW%@…" or unicodedata.east_asian_width(character) in "WF":
        return 1.0
    return 0.74 if character.isupper() or character in "=<>+−&#" else 0.63


def text_width(text: str) -> float:
    return FONT_SIZE * sum(map(_character_width, text))


def wrapped(text: str, room: float) -> list[str]:
    """The text in lines that fit, broken after a space or a sign where there is one."""
    text = printable(text, len(text))
    if len(text) > _LONGEST_TEXT:
        text = f"{text[: _LONGEST_TEXT // 2]}…{text[-_LONGEST_TEXT // 2 :]}"
    lines = []
    line = ""
    used = 0.0
    for character in text:
        used += FONT_SIZE * _character_width(character)
        if used > room and line:
            end = max(map(line.rfind, " _-:=/")) + 1 or len(line)
            lines.append(line[:end].rstrip())
            line = line[end:]
            used = text_width(line + character)
        line += character
    return [*lines, line]


# Saving.


def svg(drawing: Drawing) -> str:
    """An SVG document, which may also stand inside HTML."""
    width = f"{drawing.width:.0f}"
    height = f"{drawing.height:.0f}"
    attributes = {
        "xmlns": "http://www.w3.org/2000/svg",
        "width": width,
        "height": height,
        "viewBox": f"0 0 {width} {height}",
        "font-family": "Helvetica, Arial, sans-serif",
        "font-size": str(FONT_SIZE),
        "fill": INK,
        "stroke-linejoin": "round",
        "role": "img",
        "aria-label": printable(drawing.description),
    }
    root = ElementTree.Element("svg", attributes)
    root.extend(map(_element, drawing.marks))
    return ElementTree.tostring(root, "unicode")


def _element(mark: Mark) -> ElementTree.Element:
    def element(tag: str, **attributes: str | float) -> ElementTree.Element:
        texts = {
            name.replace("_", "-"): value if isinstance(value, str) else f"{value:.5g}"
            for name, value in attributes.items()
        }
        return ElementTree.Element(tag, texts)

    def path(points: Sequence[Point]) -> str:
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)

    match mark:
        case Stroke(points, colour, width, opacity, dashes):
            line = element("polyline", points=path(points), fill="none", stroke=colour)
            line.attrib |= {"stroke-width": str(width), "stroke-opacity": str(opacity)}
            if dashes:
                line.set("stroke-dasharray", " ".join(map(str, dashes)))
            return line
        case Area(points, colour, opacity):
            return element("polygon", points=path(points), fill=colour, fill_opacity=opacity)
        case Dot((x, y), radius, colour, is_ring):
            fill = "none" if is_ring else colour
            return element("circle", cx=x, cy=y, r=radius, fill=fill, stroke=colour)
        case Text((x, y), text, anchor):
            words = element("text", x=x, y=y + 0.35 * FONT_SIZE, text_anchor=anchor)
            words.text = text
            return words
        case Pixels((x, y), (width, height), content):
            address = f"data:image/png;base64,{base64.b64encode(content).decode()}"
            image = element("image", x=x, y=y, width=width, height=height, href=address)
            image.attrib |= {"preserveAspectRatio": "none", "style": "image-rendering:pixelated"}
            return image
    raise TypeError(mark)


def png(rows: Sequence[Sequence[Drawing]]) -> bytes:
    """Rows of drawings as one picture. It takes lines, areas, dots and text."""
    from PIL import Image, ImageColor, ImageDraw, ImageFont

    drawings = [drawing for row in rows for drawing in row]
    width = math.ceil(_OVERSAMPLING * (max(each.width for each in drawings) + LINE_HEIGHT))
    height = math.ceil(_OVERSAMPLING * (max(each.height for each in drawings) + LINE_HEIGHT))
    sheet = Image.new("RGB", (width * max(map(len, rows)), height * len(rows)), "white")
    font = ImageFont.load_default(_OVERSAMPLING * FONT_SIZE)

    def paint(colour: str, opacity: float = 1.0) -> tuple[int, ...]:
        return *ImageColor.getrgb("black" if colour == INK else colour), round(255 * opacity)

    def scaled(points: Sequence[Point]) -> list[Point]:
        return [(_OVERSAMPLING * x, _OVERSAMPLING * y) for x, y in points]

    def panel(drawing: Drawing) -> Image.Image:
        picture = Image.new("RGB", (width, height), "white")
        pen = ImageDraw.Draw(picture, "RGBA")
        for mark in drawing.marks:
            match mark:
                case Stroke(points, colour, thickness, opacity, dashes):
                    for piece in _dashed(points, dashes):
                        pixels = round(_OVERSAMPLING * thickness)
                        pen.line(scaled(piece), paint(colour, opacity), pixels, "curve")
                case Area(points, colour, opacity):
                    pen.polygon(scaled(points), paint(colour, opacity))
                case Dot((x, y), radius, colour, is_ring):
                    box = scaled([(x - radius, y - radius), (x + radius, y + radius)])
                    pen.ellipse(box, None if is_ring else paint(colour), paint(colour))
                case Text(place, text, anchor):
                    side = {"start": "lm", "middle": "mm", "end": "rm"}[anchor]
                    pen.text(scaled([place])[0], text.replace("−", "-"), "black", font, side)
        return picture

    for j, row in enumerate(rows):
        for k, drawing in enumerate(row):
            sheet.paste(panel(drawing), (k * width, j * height))
    file = io.BytesIO()
    sheet.save(file, "PNG")
    return file.getvalue()


def _dashed(points: Sequence[Point], dashes: tuple[int, ...]) -> list[Sequence[Point]]:
    """The parts of a line that are drawn, a pixel at a time."""
    if not dashes:
        return [points]
    is_drawn = [k % 2 == 0 for k, length in enumerate(dashes) for _ in range(length)]
    steps = [points[0]]
    for (x, y), (next_x, next_y) in pairwise(points):
        count = max(1, round(math.hypot(next_x - x, next_y - y)))
        shares = (k / count for k in range(1, count + 1))
        steps += [(x + share * (next_x - x), y + share * (next_y - y)) for share in shares]
    return [step for k, step in enumerate(pairwise(steps)) if is_drawn[k % len(is_drawn)]]
