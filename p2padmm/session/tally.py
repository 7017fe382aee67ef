"""What sites pool before they have agreed on anything: labels, which are united, and sums that go by a label."""

from typing import Any, ClassVar, TypeAlias

import numpy as np
from msgspec import Struct, field

from p2padmm.base.arrays import Count, Finite, Floats, Precise, nothing
from p2padmm.base.errors import PeerFault
from p2padmm.base.linalg import symmetric, triangle, triangle_size
from p2padmm.session.sums import Sums, gram

# Enough for a message to name them.
MOST_HOLDERS = 16
# The products of more keys than this would not fit into a message.
_MOST_KEYS = 2_850


class Label(Struct, array_like=True):
    """`holders` are the lowest-numbered sites that have the label, and `value` is as the first of them gave it.

    Under masks only the labels of a public topic have holders.
    """

    value: Any
    holders: list[Count]


# By topic, and then by the key that makes two sites' labels the same.
Labels: TypeAlias = dict[str, dict[str, Label]]


def held_by(site: int, values: dict[str, dict[str, Any]]) -> Labels:
    return {
        topic: {key: Label(value, [site]) for key, value in each.items()} for topic, each in values.items()
    }


def unite(ours: Labels, theirs: Labels) -> Labels:
    """It takes over its arguments."""
    for topic, labels in theirs.items():
        fewer, more = sorted((ours.get(topic, {}), labels), key=len)
        for key, label in fewer.items():
            if known := more.get(key):
                first = min(known, label, key=lambda each: each.holders[:1])
                label = Label(first.value, sorted(known.holders + label.holders)[:MOST_HOLDERS])
            more[key] = label
        ours[topic] = more
    return ours


class Products(Struct):
    """A symmetric matrix with a row for each key, as precise triangles. A key that a site lacks counts as 0 there.

    The triangles are empty where the keys are too many.
    """

    keys: list[str]
    high: Floats
    low: Floats

    @classmethod
    def of(cls, keys: list[str], matrix: Precise) -> "Products":
        if len(keys) > _MOST_KEYS:
            return cls(keys, nothing(), nothing())
        return cls(keys, triangle(matrix.high), triangle(matrix.low))

    def matrix(self, keys: list[str]) -> Precise:
        """Its rows and columns for these keys, in their order."""
        own = {key: j for j, key in enumerate(self.keys)}
        places = np.array([own.get(key, len(own)) for key in keys], dtype=np.intp)

        def arranged(upper: Floats) -> Floats:
            bordered = np.zeros((len(own) + 1,) * 2)
            bordered[:-1, :-1] = symmetric(upper, len(own))
            return bordered[places[:, None], places]

        return Precise(arranged(self.high), arranged(self.low))

    def __add__(self, theirs: "Products") -> "Products":
        size = len(set(theirs.keys))
        if size < len(theirs.keys) or {theirs.high.size, theirs.low.size} not in ({0}, {triangle_size(size)}):
            raise PeerFault("products of the wrong shape")
        keys = list(dict.fromkeys(self.keys + theirs.keys))
        if len(keys) > _MOST_KEYS or any(each.keys and not each.high.size for each in (self, theirs)):
            return Products(keys, nothing(), nothing())
        if self.keys != theirs.keys:
            return Products.of(keys, self.matrix(keys) + theirs.matrix(keys))
        total = Precise(self.high, self.low) + Precise(theirs.high, theirs.low)
        return Products(keys, total.high, total.low)


class Tally(Struct):
    """One site's, or several sites' together. A sum that a site lacks counts as 0 there."""

    KEY_TOPICS: ClassVar = ("keys of sums", "keys of products")

    labels: Labels
    sums: dict[str, Finite] = {}
    products: Products = field(default_factory=lambda: Products([], nothing(), nothing()))

    def __add__(self, theirs: "Tally") -> "Tally":
        sums = {
            name: self.sums.get(name, 0.0) + theirs.sums.get(name, 0.0) for name in self.sums | theirs.sums
        }
        return Tally(unite(self.labels, theirs.labels), sums, self.products + theirs.products)

    def keys(self) -> Labels:
        """Once these are united, `as_sums` has the same shape at every site."""
        both = zip(self.KEY_TOPICS, (self.sums, self.products.keys), strict=True)
        return {topic: {key: Label(None, []) for key in keys} for topic, keys in both}

    def as_sums(self, names: list[str], keys: list[str]) -> Sums:
        # Apart, so that one sum's overflow leaves the others whole.
        sums: Sums = {f"sum {name}": self.sums.get(name, 0.0) for name in names}
        if 0 < len(keys) <= _MOST_KEYS:
            sums["products"] = gram(self.products.matrix(keys))
        return sums

    @classmethod
    def of_sums(cls, labels: Labels, total: Sums, names: list[str], keys: list[str]) -> "Tally":
        upper = total.get("products", Precise(nothing(), nothing()))
        return cls(
            labels, {name: total[f"sum {name}"] for name in names}, Products(keys, upper.high, upper.low)
        )
