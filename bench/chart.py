"""Draws the speed-up at each shape as SVG: a row for each model, and a dot for each shape."""

import math
from collections.abc import Mapping
from pathlib import Path
from xml.etree import ElementTree

from compare import Comparison

WIDTH, LEFT, RIGHT, TOP, ROW = 720, 90, 30, 56, 36
INK, FAINT, ACCENT = "#24292f", "#d0d7de", "#0969da"


def draw(comparisons: Mapping[str, Comparison], path: Path) -> None:
    ratios = [ratio for found in comparisons.values() for ratio in found.speed_ups()]
    low, high = math.floor(2 * min(*ratios, 0.99)) / 2, math.ceil(2 * max(*ratios, 1.01)) / 2
    bottom = TOP + ROW * len(comparisons)
    size = {"width": str(WIDTH), "height": str(bottom + 32), "font-family": "sans-serif", "font-size": "13"}
    svg = ElementTree.Element("svg", size, xmlns="http://www.w3.org/2000/svg")

    def add(tag: str, text: str | None = None, **attributes: object) -> ElementTree.Element:
        names = {name.replace("_", "-"): str(value) for name, value in attributes.items()}
        element = ElementTree.SubElement(svg, tag, names)
        element.text = text
        return element

    def x_of(ratio: float) -> float:
        return round(LEFT + (ratio - low) / (high - low) * (WIDTH - LEFT - RIGHT), 1)

    add("rect", width="100%", height="100%", fill="white")
    add("text", "dynopt's speed over the fastest peer", x=12, y=22, font_weight="bold", fill=INK)
    add(
        "text",
        "A dot is one shape, against the best peer there. A bar is the whole trace.",
        x=12,
        y=42,
        fill=INK,
    )
    for tick in (half / 2 for half in range(int(2 * low), int(2 * high) + 1)):
        add("line", x1=x_of(tick), x2=x_of(tick), y1=TOP, y2=bottom, stroke=INK if tick == 1 else FAINT)
        add("text", f"{tick:g}x", x=x_of(tick), y=bottom + 18, text_anchor="middle", fill=INK)
    for number, (name, found) in enumerate(comparisons.items()):
        y, mean = TOP + ROW * (number + 0.5), x_of(found.speed_up())
        add("text", name, x=12, y=y + 4, fill=INK)
        for shape, ratio in zip(found.shapes, found.speed_ups(), strict=True):
            dot = add("circle", cx=x_of(ratio), cy=y, r=5, fill=ACCENT, fill_opacity=0.55)
            ElementTree.SubElement(dot, "title").text = f"{shape}: {ratio:.2f}x"
        add("line", x1=mean, x2=mean, y1=y - 13, y2=y + 13, stroke=INK, stroke_width=3)
    ElementTree.indent(svg)
    path.write_text(ElementTree.tostring(svg, encoding="unicode") + "\n")
