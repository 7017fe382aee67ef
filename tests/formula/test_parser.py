"""The grammar: what it reads, what it refuses and where, and that nothing else can happen."""

import os
import random

import numpy as np
import pytest

import p2padmm
from p2padmm.base.errors import BadInput
from p2padmm.base.limits import MAX_FORMULA_LENGTH
from p2padmm.formula.model import expand
from p2padmm.formula.parser import parse
from p2padmm.formula.specification import Specification
from tests.formula.tables import patients

SEEDS = int(os.environ.get("P2PADMM_SEEDS", "1"))


def labels(formula, dot=()):
    return [":".join(each.name for each in term) for term in expand(Specification(formula), dot).terms]


@pytest.mark.parametrize(
    ("right", "terms"),
    [  # As R's terms() has them.
        ("a*b + c", "a b c a:b"),
        ("b:a + a", "a b:a"),
        ("(a + b + c)^2", "a b c a:b a:c b:c"),
        ("(a + b + c)**2 - a:b", "a b c a:c b:c"),
        ("a*b*c", "a b c a:b a:c b:c a:b:c"),
        ("(a + b):(c + d)", "a:c a:d b:c b:d"),
        ("a/b", "a a:b"),
        ("(a + b)/c", "a b a:b:c"),
        ("a + b %in% a", "a a:b"),
        ("a + A + `a` + a:a", "a"),
        ("-a + a + b - b", "a"),
        (". - q", "p r"),
        (".^2", "p q r p:q p:r q:r"),
        ("a*.", "a p q r a:p a:q a:r"),
        ("1", ""),
    ],
)
def test_terms_are_multiplied_out_and_ordered_as_in_r(right, terms):
    assert labels(f"y ~ {right}", ("p", "q", "r")) == terms.split()


@pytest.mark.parametrize(
    ("right", "intercept"),
    [
        ("a", True),
        ("a - 1", False),
        ("0 + a", False),
        ("-1 + a", False),
        ("a - 1 + 1", True),
        ("a - 0", True),
    ],
)
def test_the_last_word_on_the_intercept_holds(right, intercept):
    assert expand(Specification(f"y ~ {right}")).intercept is intercept


def test_names_do_not_depend_on_spacing():
    written = "y~I( a^2 )+log(`fixed acidity`,2.0)+I(a/b*2>=1e3)+`fixed acidity`+C(g)+I(g=='x\\'y')+ph.ecog"
    assert labels(written) == [
        "I(a^2)",
        "log(`fixed acidity`, 2)",
        "I(a/b * 2 >= 1000)",
        "fixed acidity",
        "g",
        'I(g == "x\'y")',
        "ph.ecog",
    ]


def test_further_columns_take_their_roles():
    formula = expand(Specification("Surv(a, b, c == 2) ~ x + strata(g, h) + offset(log(t))"))
    roles = {role: [each.name for each in variables] for role, variables in formula.roles.items()}
    assert roles == {"time": ["b"], "entry": ["a"], "strata": ["g", "h"]}
    assert (str(formula.target), [*map(str, formula.offsets)], len(formula.terms)) == (
        "c == 2",
        ["log(t)"],
        1,
    )


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ age + * sex", "character 11 (y ~ age + »* sex): a column"),
        ("y ~ log(age", "y ~ log»(age): this ( is never closed"),
        ("y ~ age)", "age»)): this ) closes nothing"),
        ("y ~ fixed acidity", "»acidity): a sign such as + is missing"),
        ("y ~ `age", "this ` is never closed"),
        ("y = age", "~ after a formula's target"),
        ("age + sex", "a target, then ~"),
        ("~ age", "character 1"),
        ("y ~ a ~ b", "only one ~"),
        ("y ~ a, b", "Join terms with +"),
        ("y ~ lg(age)", "»lg(age)): there is no function lg(). Did you mean 'log'?"),
        ("y ~ s(age, 3)", "use ns(x, 3) or rcs"),
        ("y ~ age^2", "write I(age^2)"),
        ("y ~ 2*age", "Put arithmetic in I()"),
        ("y ~ a + (a | site)", "no random slopes"),
        ("y ~ 'age'", "backquotes"),
        ("y ~ I(1 < a < 2)", "do not chain"),
        ("y ~ log(factor(a))", "gives levels"),
        ("y ~ I(poly(a, 2))", "gives several columns"),
        ("y ~ poly(a, 0)", "from 1 to 20"),
        ("y ~ poly(a, deg = 2)", "no argument deg"),
        ("y ~ rcs(a, c(1, 2, 2))", "all different"),
        ("y ~ cut(a)", "lacks its argument breaks"),
        ("y ~ cut(a, 2, labels = c('x', 'X'))", "2 different labels"),
        ("y ~ C(a, Treatment(2))", "--baseline"),
        ("y ~ a:offset(b)", "cannot be crossed"),
        ("y ~ I(offset(b))", "a term by itself"),
        ("y ~ Surv(a, b)", "before the ~"),
        ("y ~ I(3)", "uses no column"),
        ("y ~ y + a", "y is the target"),
        ("y ~ log(a) + `log(a)`", "both be called"),
        ("y ~ __import__('os').system('x')", "character 21"),
        ("y ~ a\x1b[2J", "\\x1b"),
        ("  ", "is empty"),
    ],
)
def test_a_mistake_is_pointed_at(formula, words):
    with pytest.raises(BadInput) as refusal:
        expand(Specification(formula))
    assert words in refusal.value.message and refusal.value.message.isprintable()


@pytest.mark.parametrize(
    ("subset", "words"),
    [
        ("sex = 1", "write == for ="),
        ("age > 5 and sex == 1", "write & for and"),
        ("age", "no condition"),
        ("scale(age) > 1", "pooled figures"),
        ("ward > 'a'", "by ==, != or %in%"),
        ("cp %in% 1:3", "there are no ranges"),
    ],
)
def test_a_mistake_in_a_subset_is_pointed_at(subset, words):
    with pytest.raises(BadInput, match="--subset, at character") as refusal:
        expand(Specification("y ~ x", subset))
    assert words in refusal.value.message


def many(sign, count):
    return sign.join(f"x{k}" for k in range(count))


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("x + " * MAX_FORMULA_LENGTH, "limit is 50,000"),
        ("(" * 20_000 + "x" + ")" * 20_000, "more than 20 deep"),
        ("-" * 40_000 + "x", "more than 20 deep"),
        ("x^" * 20_000 + "2", "more than 20 deep"),
        (many("+", 2001), "2,000 terms"),
        (many("*", 60), "2,000 terms"),
        (many(":", 11), "10 variables"),
        (f"({many('+', 1500)})^10", "limit is 2,000"),
        (f"({many('+', 9)})^9 + " * 1000 + "x", "limit is 2,000"),
    ],
    ids=range(9),
)
def test_the_limits_are_refused(right, words):
    with pytest.raises(BadInput, match=words):
        expand(Specification(f"y ~ {right}"))


def test_the_longest_and_deepest_formulas_are_read():
    assert len(labels(f"y ~ {many('+', 2000)}")) == 2000
    assert len(labels(f"y ~ I({many('+', 5000)})")) == 1
    assert len(labels("y ~ " + "I(a | b & c < d + e * " * 20 + "x" + ")" * 20)) == 1


ATOMS = [
    "age",
    "z",
    "sex",
    "cp",
    "chol",
    "ward",
    "`z`",
    ".",
    "0",
    "1",
    "2",
    "3",
    "1e308",
    "Inf",
    "TRUE",
    "'east'",
]
SIGNS = ["+", "+", "-", "*", "*", ":", "/", "^", ">", "==", "!=", "&", "|", "%in%", "~"]
FUNCTIONS = "I I log sqrt exp abs pmin factor C cut scale poly rcs offset strata Surv cbind c is.na".split()  # noqa: SIM905
KEYWORDS = [""] * 12 + ["x = ", "raw = ", "center = ", "labels = ", "right = ", "base = "]


def grown(draw, depth):
    """Text that has the grammar's shape, whatever it means."""
    shape = draw.random() * bool(depth)
    if shape < 0.3:
        return draw.choice(ATOMS[: 6 if draw.random() < 0.5 else None])
    if shape < 0.6:
        return f"{grown(draw, depth - 1)} {draw.choice(SIGNS)} {grown(draw, depth - 1)}"
    if shape < 0.7:
        return f"{draw.choice(['', '', '-', '!'])}({grown(draw, depth - 1)})"
    arguments = (
        draw.choice(KEYWORDS) + grown(draw, depth - 1) for _ in range(draw.choice([1, 1, 1, 2, 2, 3]))
    )
    return f"{draw.choice(FUNCTIONS)}({', '.join(arguments)})"


def damaged(draw, text):
    for _ in range(draw.choice([0, 0, 1, 3])):
        at = draw.randrange(len(text) + 1)
        text = text[:at] + draw.choice(["", *"()`'\"\\,=%.e \n\0é“٣"]) + text[at + draw.randrange(3) :]
    return text


def test_any_text_is_refused_or_reads_back_as_it_prints():
    draw, read = random.Random(0), 0
    for _ in range(4000 * SEEDS):
        text = damaged(draw, f"y ~ {grown(draw, 4)}")
        try:
            tree = parse(text, "--formula")
            assert parse(str(tree), "--formula") == tree, text
            expand(Specification(text), ("p", "q"))
            read += 1
        except BadInput:
            pass
    assert read > 400


@pytest.mark.slow
def test_whatever_is_read_is_fitted_or_refused_in_words():
    draw, table, fits = random.Random(1), patients(60), 0
    table.loc[::9, "z"] = np.nan
    for _ in range(300 * SEEDS):
        left = grown(draw, 2) if draw.random() < 0.2 else "y"
        options = {"formula": f"{left} ~ {grown(draw, 3)}"}
        options |= {"subset": f"{grown(draw, 2)} > 0"} if draw.random() < 0.2 else {}
        try:
            result = p2padmm.simulate(table, agents=1, categorical="ward", **options)
            assert not result.internal_error, (options, result.message)
            if result.status == "converged":
                fits += len(p2padmm.predict(result, table)) == len(table)
        except BadInput:
            pass
    assert fits > 30
