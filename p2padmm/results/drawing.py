"""Figures as SVG, drawn to a given width with text that keeps its size, for files, notebooks and the page.

Styles are attributes and the ink is `currentColor`, so a drawing needs nothing of a page and suits a dark one.
"""

import html
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from p2padmm.base.text import printable
from p2padmm.results.exhibits import Axis, DataSeries, Figure, Forest, Plot

# The room for a figure that no screen limits.
FULL_WIDTH = 1000

_SIZE, _SMALL, _LINE, _GAP = 13, 11.5, 16, 18
# Under a plot: the ticks, their labels and the axis's.
_AXIS_HEIGHT = 46
_FOREST_ROW, _BARS, _LEAST_BARS, _LONGEST_NAME = 24, 330, 200, 320
_PLOT_WIDTH, _PLOT_HEIGHT = 640, 300
# Okabe and Ito's colours, which colour-blind readers tell apart. Dashes do the same in black and white.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_DASHES = ("none", "7 3", "2 2", "9 3 2 3", "12 4")
_BOLD, _CENTRED, _AT_END = 'font-weight="600"', 'text-anchor="middle"', 'text-anchor="end"'
_DOTTED = 'stroke-dasharray="3 3" opacity="0.55"'


class Svg(NamedTuple):
    width: int
    text: str


def drawn(figure: Figure, room: int = FULL_WIDTH) -> Svg:
    return _forest(figure, room) if isinstance(figure, Forest) else _plot(figure, room)


# Text and shapes.


def _letter(char: str) -> float:
    """Its width in ems. No font is at hand to measure, so this errs wide enough for Verdana in place of Helvetica."""
    if unicodedata.east_asian_width(char) in "WF" or char in "mwMW@%&":
        return 1.02
    if char in "iljtfrI.,:;'!|()[]/- ":
        return 0.4
    return 0.78 if char.isupper() or char in "=<>+−#" else 0.65


def _widest(texts: Iterable[str]) -> int:
    return math.ceil(_SIZE * max((sum(map(_letter, printable(text))) for text in texts), default=0))


def _wrapped(text: str, width: float) -> list[str]:
    """Long names often differ only at their ends, so they are never cut. Lines end at a space or a sign if they can."""
    lines = [""]
    for word in re.split(r"(?<=[ :=_,/])", printable(text)):
        for piece in word if _widest([word]) > width else [word]:
            if lines[-1] and _widest([(lines[-1] + piece).rstrip()]) > width:
                lines.append("")
            lines[-1] += piece
    return lines


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _text(words: str, x: float, y: float, *style: str) -> str:
    return f'<text x="{x:.2f}" y="{y:.2f}" dy="0.35em" {" ".join(style)}>{_escaped(words)}</text>'


def _lines(lines: Sequence[str], x: float, y: float, *style: str) -> str:
    return "".join(_text(line, x, y + k * _LINE, *style) for k, line in enumerate(lines))


def _through(*points: tuple[float, float]) -> str:
    return "M" + "L".join(f"{x:.2f},{y:.2f}" for x, y in points)


def _stroke(path: str, *style: str, colour: str = "currentColor") -> str:
    return f'<path d="{path}" stroke="{colour}" fill="none" {" ".join(style)}/>'


def _sheet(width: int, height: float, description: str, parts: Iterable[str]) -> Svg:
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height:.0f}" width="{width}" role="img" '
        f'aria-label="{_escaped(description)}" fill="currentColor" font-family="Helvetica, Arial, sans-serif" '
        f'font-size="{_SIZE}">'
    )
    return Svg(width, "".join([head, *parts, "</svg>"]))


# Axes.


def _even_ticks(low: float, high: float) -> list[float]:
    """At most seven multiples of 1, 2 or 5 times a power of ten."""
    decade = 10.0 ** math.floor(math.log10(high / 5 - low / 5))
    step = next(
        each * decade for each in (1, 2, 5, 10) if high / (each * decade) - low / (each * decade) <= 6
    )
    return [k * step for k in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]


def _log_ticks(low: float, high: float) -> list[float]:
    if high / low < 4:
        return _even_ticks(low, high)
    first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
    stride, digits = math.ceil((last - first) / 7), (1, 2, 5) if high / low < 500 else (1,)
    ticks = (
        digit * 10.0**power for power in range(first, last + 1) if power % stride == 0 for digit in digits
    )
    return [tick for tick in ticks if low * (1 - 1e-9) <= tick <= high * (1 + 1e-9)]


def _tick_labels(ticks: Sequence[float]) -> list[str]:
    """All in full, or else all with exponents."""
    if all(not tick or 1e-4 <= abs(tick) < 1e6 for tick in ticks):
        return [f"{tick:z,.10g}".replace("-", "−") for tick in ticks]
    parts = (f"{tick:z.9e}".split("e") for tick in ticks)
    labels = (f"{float(digits):.10g}{f'e{int(power)}' if int(power) else ''}" for digits, power in parts)
    return [label.replace("-", "−") for label in labels]


class _Scale:
    """Puts values between the pixels `start` and `end`. Without limits, it spans the values and 4% more each way."""

    start, end = 0.0, 1.0

    def __init__(self, axis: Axis, values: Iterable[float | None]) -> None:
        self._log = axis.log
        ends = [
            self._forward(each)
            for each in axis.limits or (*values, *axis.ticks)
            if each is not None and self.fits(each)
        ]
        low, high = min(ends, default=0.0), max(ends, default=0.0)
        margin = 0.0 if axis.limits else 0.04 * (high - low)
        if high - low <= 1e-9 * abs(low):
            margin = abs(low) / 10 or 1.0
        self._least, self._most = low - margin, high + margin
        if axis.ticks:
            self.ticks = list(axis.ticks)
        elif axis.log:
            self.ticks = _log_ticks(math.exp(max(self._least, -695)), math.exp(min(self._most, 695)))
        else:
            self.ticks = _even_ticks(self._least, self._most)
        self.labels = _tick_labels(self.ticks)

    def _forward(self, value: float) -> float:
        return math.log(value) if self._log else value

    def fits(self, value: float | None) -> bool:
        """Whether it can be drawn: within 1e±300, so that no range overflows, and positive on a log scale."""
        return value is not None and abs(value) < 1e300 and (value > 1e-300 or not self._log)

    def __call__(self, value: float | None) -> float:
        share = (self._forward(value or 0.0) - self._least) / (self._most - self._least)
        return self.start + (self.end - self.start) * min(1.0, max(0.0, share))

    def uncrowded(self, texts: Sequence[str]) -> list[int]:
        """The ticks that have room for such texts side by side."""
        kept: list[int] = []
        for k, tick in enumerate(self.ticks):
            if not kept or self(tick) - self(self.ticks[kept[-1]]) >= _widest(texts):
                kept.append(k)
        return kept


def _bottom_axis(x: _Scale, y: float, label: str, labelled: Sequence[int]) -> str:
    marks = "".join(_through((x(tick), y), (x(tick), y + 5)) for tick in x.ticks)
    labels = (_text(x.labels[k], x(x.ticks[k]), y + 15, _CENTRED, f'font-size="{_SMALL}"') for k in labelled)
    line = _stroke(_through((x.start, y), (x.end, y)) + marks)
    return "".join([line, *labels, _text(label, (x.start + x.end) / 2, y + 35, _CENTRED)])


# The figures.


def _forest(figure: Forest, room: int) -> Svg:
    """Names, bars and figures stand side by side. Where they do not fit, each bar goes under its name."""
    title, none = f"{figure.measure} (95% CI)", 1.0 if figure.ratios else 0.0
    figures = _widest([title, *(row.text for row in figure.rows)])
    names = min(_LONGEST_NAME, _widest([figure.heading, *(row.label for row in figure.rows)]))
    bars = min(_BARS, room - names - figures - 2 * _GAP)
    x = _Scale(Axis("", figure.ratios), [none, *(end for row in figure.rows for end in (row.low, row.high))])
    if stacked := bars < _LEAST_BARS:
        width, x.start, x.end = room, 1.5 * _GAP, room - 1.5 * _GAP
        names = max(60, room - _widest(row.text for row in figure.rows) - _GAP)
    else:
        width, x.start, x.end = names + bars + figures + 2 * _GAP, names + _GAP, names + _GAP + bars

    def at(value: float) -> float:
        return x(value) if x.fits(value) else x.end if value > none else x.start

    rows, beside_bars, y = [], "", 40
    for row in figure.rows:
        lines, weight = _wrapped(row.label, names), _BOLD if row.pooled else ""
        bar = y + len(lines) * _LINE if stacked else y
        low, value, high = at(row.low), at(row.value), at(row.high)
        if row.pooled:
            mark = f'<path d="{_through((low, bar), (value, bar - 6), (high, bar), (value, bar + 6))}Z"/>'
        else:
            mark = _stroke(_through((low, bar), (high, bar)), 'stroke-width="1.5"')
            mark += f'<rect x="{value - 3.5:.2f}" y="{bar - 3.5}" width="7" height="7"/>'
        words = _lines(lines, 0, y, weight) + _text(row.text, width, y, _AT_END, weight)
        rows.append(f'<g class="estimate">{words}{mark}</g>')
        beside_bars += _through((x(none), bar - 8), (x(none), bar + 8))
        y = max(bar, y + (len(lines) - 1) * _LINE) + _FOREST_ROW
    bottom = y - 10
    # Where the names are above the bars, the line of no effect keeps clear of them.
    no_effect = beside_bars if stacked else _through((x(none), 26), (x(none), bottom))
    label = f"{figure.measure}, on a log scale" if figure.ratios else figure.measure
    parts = [
        _text(figure.heading, 0, 12, _BOLD),
        _text(title, width, 12, _BOLD, _AT_END),
        _stroke(no_effect, _DOTTED, 'class="none"'),
        _bottom_axis(x, bottom, label, x.uncrowded(x.labels)),
    ]
    return _sheet(width, bottom + _AXIS_HEIGHT, f"Forest plot: {title}", [*parts, *rows])


class _Pen(NamedTuple):
    colour: str
    style: str

    def line(self, path: str, *style: str) -> str:
        return _stroke(path, self.style, *style, colour=self.colour)

    def dot(self, x: float, y: float, tip: str = "") -> str:
        title = f"<title>{_escaped(tip)}</title>" if tip else ""
        return f'<circle cx="{x:.2f}" cy="{y:.2f}" r="3.5" fill="{self.colour}">{title}</circle>'


def _pens(all_series: Sequence[DataSeries]) -> list[_Pen]:
    pens, used = [], 0
    for series in all_series:
        if series.style == "guide":
            pens.append(_Pen("currentColor", _DOTTED))
        else:
            style = f'stroke-dasharray="{_DASHES[used % len(_DASHES)]}" stroke-width="1.75"'
            pens.append(_Pen(_COLOURS[used % len(_COLOURS)], style))
            used += 1
    return pens


def _plot(figure: Plot, room: int) -> Svg:
    """From top to bottom: the legend, the plot, and the counts under its ticks."""
    width, penned = min(room, _PLOT_WIDTH), list(zip(figure.series, _pens(figure.series), strict=True))
    x = _Scale(figure.x, (value for each in figure.series for value in each.x))
    y = _Scale(figure.y, (value for each in figure.series for value in (*each.y, *each.low, *each.high)))
    counting = [
        (each, pen, ["" if n is None else f"{n:,}" for n in each.counts])
        for each, pen in penned
        if each.counts
    ]
    under_ticks = [*x.labels, *(count for _, _, counts in counting for count in counts)]
    legend, top = _legend(penned, width)
    x.start, x.end = 2 * _GAP + _widest(y.labels), width - 4 - _widest(under_ticks) / 2
    y.start, y.end = top + 12 + min(_PLOT_HEIGHT, 0.8 * width), top + 12
    labelled, middle = x.uncrowded(under_ticks), (y.start + y.end) / 2
    parts = [
        legend,
        _stroke(
            "".join(_through((x.start - 5, y(tick)), (x.end, y(tick))) for tick in y.ticks), 'opacity="0.15"'
        ),
        _stroke(_through((x.start, y.start), (x.start, y.end))),
        *(
            _text(label, x.start - 8, y(tick), _AT_END, f'font-size="{_SMALL}"')
            for tick, label in zip(y.ticks, y.labels, strict=True)
        ),
        _text(figure.y.label, 9, middle, _CENTRED, f'transform="rotate(-90 9 {middle:.2f})"'),
        _bottom_axis(x, y.start, figure.x.label, labelled),
        *(f'<g class="series">{_series(series, pen, x, y)}</g>' for series, pen in penned),
    ]
    below = y.start + _AXIS_HEIGHT
    if counting:
        parts.append(_text(figure.counts_heading, 0, below + 8, _BOLD))
        below += _LINE
    for series, pen, counts in counting:
        lines = _wrapped(series.label, width) if series.label else []
        row = below + 10 + len(lines) * _LINE
        cells = "".join(_text(counts[k], x(x.ticks[k]), row, _CENTRED) for k in labelled if k < len(counts))
        parts += [_lines(lines, 0, below + 10, f'fill="{pen.colour}"'), f'<g class="counts">{cells}</g>']
        below = row + 10
    return _sheet(width, below, f"{figure.title}: {figure.y.label} against {figure.x.label}", parts)


def _legend(penned: Sequence[tuple[DataSeries, _Pen]], width: int) -> tuple[str, int]:
    """Its entries, in as many rows as they take, and its height."""
    parts, x, y, height, sample = [], 0, 10, 0, 32
    for series, pen in penned:
        if not series.label:
            continue
        lines = _wrapped(series.label, width - sample)
        if x and x + sample + _widest(lines) > width:
            x, y = 0, height + 10
        parts.append(
            pen.dot(x + 18, y) if series.style == "points" else pen.line(_through((x, y), (x + 26, y)))
        )
        parts.append(_lines(lines, x + sample, y))
        x, height = x + sample + _widest(lines) + _GAP, max(height, y - 8 + len(lines) * _LINE)
    return "".join(parts), height


def _series(series: DataSeries, pen: _Pen, x: _Scale, y: _Scale) -> str:
    def drawable(*columns: Sequence[float | None]) -> list[int]:
        rows = enumerate(zip(series.x, *columns, strict=False))
        return [k for k, (across, *values) in rows if x.fits(across) and all(map(y.fits, values))]

    def corners(values: Sequence[float | None], places: Sequence[int]) -> list[tuple[float, float]]:
        found: list[tuple[float, float]] = []
        for k in places:
            if found and series.style == "steps":
                found.append((x(series.x[k]), found[-1][1]))
            found.append((x(series.x[k]), y(values[k])))
        return found

    points, bounded, parts = drawable(series.y), drawable(series.low, series.high), []
    low, high = corners(series.low, bounded), corners(series.high, bounded)
    if series.style == "points":
        parts.append(_stroke("".join(map(_through, low, high)), 'class="bars"', colour=pen.colour))
    elif points:
        if bounded:
            # Steps hold their last band up to the next x, where the curve may have none.
            if series.style == "steps" and (later := [k for k in points if k > bounded[-1]]):
                low.append((x(series.x[later[0]]), low[-1][1]))
                high.append((x(series.x[later[0]]), high[-1][1]))
            parts.append(
                f'<path d="{_through(*low, *high[::-1])}Z" fill="{pen.colour}" opacity="0.15" class="band"/>'
            )
        parts.append(pen.line(_through(*corners(series.y, points)), 'class="curve"'))
    if series.style == "points" or series.tips or len(points) == 1:
        parts += [
            pen.dot(x(series.x[k]), y(series.y[k]), series.tips[k] if series.tips else "") for k in points
        ]
    return "".join(parts)
