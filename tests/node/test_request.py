"""A request is data."""

import json
import random
from pathlib import Path
from typing import get_args

import pytest

from p2padmm.base.errors import BadInput, PeerFault
from p2padmm.node import messages
from p2padmm.node.messages import MAX_REQUEST_BYTES, decode, encode
from p2padmm.settings import SolverOptions
from p2padmm.settings.catalogue import OPTIONS, taken_by
from p2padmm.settings.option import fields
from p2padmm.settings.request import ModelSection

OF_A_FIT = fields(ModelSection) | fields(SolverOptions)
SAMPLE = (
    b'{"format":1,"model":{"target":"y","features":["a"],"loss":"logistic","l2":0.5,"baseline":{"a":"1"}},'
    b'"solver":{"max_rounds":50,"masked":true}}'
)
ODD = [
    None,
    True,
    -1,
    0,
    2**70,
    1e308,
    -0.5,
    "",
    "cv",
    "auto",
    "\x1b[2J",
    "\0",
    "(" * 999,
    "__import__('os')",
    "y ~ .",
]


def text_of(model=(), solver=(), **more):
    return json.dumps({"format": 1, "model": dict(model), "solver": dict(solver), **more}).encode()


def mutated(data, draw):
    data = bytearray(data)
    for _ in range(draw.randint(1, 4)):
        at = draw.randrange(len(data) + 1)
        data[at : at + draw.randint(0, 3)] = draw.randbytes(draw.randint(0, 3))
    return bytes(data)


def test_the_sample_of_format_1_opens():
    request = decode(SAMPLE)
    assert request.model == ModelSection(
        target="y", features=("a",), loss="logistic", l2=0.5, baseline={"a": "1"}
    )
    assert request.solver == SolverOptions(max_rounds=50, masked=True)
    assert decode(encode(request.model, request.solver)) == request


def test_ask_takes_every_option_of_a_fit_and_none_is_a_path():
    assert OF_A_FIT.keys() <= taken_by("ask").keys()
    assert not [name for name, field in OF_A_FIT.items() if Path in (field.hint, *get_args(field.hint))]


@pytest.mark.parametrize(
    "name", sorted({*OPTIONS.keys() - OF_A_FIT.keys() - {"sites"}, "data", "policy", "asker"})
)
def test_no_other_option_has_a_place_in_it(name):
    for text in (text_of({name: "x"}), text_of(solver={name: "x"}), text_of(**{name: "x"})):
        with pytest.raises(BadInput, match="unknown field"):
            decode(text)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (text_of(format=2), "not of format 1"),
        (text_of(solver={"max_rounds": 10**6 + 1}), "more than 1,000,000 rounds"),
        (text_of({"target": "y" * MAX_REQUEST_BYTES}), "over the limit of 128 KiB"),
        (text_of({"loss": "os.system"}), "no loss"),
        (text_of({"l1": -1}), "0 or more"),
        (b'{"model":' + b"[" * 100_000, "not one that this release takes"),
    ],
    ids=range(6),
)
def test_what_is_wrong_is_said(text, said):
    with pytest.raises(BadInput, match=said):
        decode(text)


def test_any_bytes_are_a_request_or_are_refused():
    draw, taken = random.Random(0), 0
    for _ in range(3000):
        name, value = draw.choice(list(OF_A_FIT)), draw.choice(ODD)
        option = {name: draw.choice([value, value, [value], {"a": value}])}
        odd = text_of(option) if name in fields(ModelSection) else text_of(solver=option)
        try:
            request = decode(draw.choice([odd, mutated(SAMPLE, draw)]))
        except BadInput:
            continue
        taken += 1
        assert decode(encode(request.model, request.solver)) == request
    assert 100 < taken < 2000


def test_any_bytes_are_a_message_or_a_peers_fault():
    draw, nonce = random.Random(0), bytes(8)
    turn = messages.Turn(nonce, SAMPLE, {"a": nonce})
    samples = [
        messages.Bulletin(
            boot=nonce,
            serial=1,
            study="s",
            wish=messages.Wish(nonce, 1),
            turn=turn,
            objection=("refused", "no"),
        ),
        messages.Ask(SAMPLE, 1.0),
        messages.Profile(nonce, ["a"]),
    ]
    assert [messages.unpack(messages.pack(each)) for each in samples] == samples
    faults = 0
    for _ in range(5000):
        try:
            assert isinstance(
                messages.unpack(mutated(messages.pack(draw.choice(samples)), draw)), messages.Message
            )
        except PeerFault:
            faults += 1
    assert 1000 < faults < 5000
