"""Reading a report, and the files beside it."""

import csv
import html
import re
from pathlib import Path
from xml.etree import ElementTree

SVG = "{http://www.w3.org/2000/svg}"


def words_of(folder="out"):
    """The page's text, without its figures' and with single spaces."""
    page = Path(folder, "report.html").read_text()
    text = re.sub(r"<(style|svg).*?</\1>|<[^>]*>", " ", page, flags=re.S)
    return " ".join(html.unescape(text).split())


def links_of(folder="out"):
    return re.findall(r'<a href="([^"]*)"', Path(folder, "report.html").read_text())


def attached(pattern, folder="out"):
    """The first linked file whose name matches."""
    return Path(folder, next(name for name in links_of(folder) if re.search(pattern, name)))


def table_of(pattern, folder="out"):
    """A linked table's rows, by their first cells."""
    with attached(f"table.*{pattern}", folder).open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def marks_of(figure, tag, **attributes):
    root = ElementTree.fromstring(figure)
    return [mark for mark in root.iter(SVG + tag) if attributes.items() <= mark.attrib.items()]
