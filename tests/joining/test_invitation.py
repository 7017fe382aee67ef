"""The line that carries an invitation."""

import quopri
import random
import textwrap
from pathlib import Path

import pytest

from p2padmm.base.errors import BadInput
from p2padmm.job.address import Address
from p2padmm.job.keys import read_keys
from p2padmm.joining.invitation import Invitation, book_at, read_invitation

SAMPLES = Path(__file__).parent / "samples"
ONE = Invitation(Address("porto.example", 7100), b"0" * 40, 1_800_000_000, bytes(range(16)))
LINE = ONE.line()


def folded(prefix, ending="\n", width=40):
    return ending.join(prefix + part for part in textwrap.wrap(LINE, width))


@pytest.mark.parametrize(
    "text",
    [
        LINE,
        f"  {LINE}\t\r\n",
        folded(""),
        folded("> "),
        folded(">> > ", "\r\n", 5),
        folded("| "),
        folded("", " \\\n"),
        folded("", "\u200b"),
        folded("\u00a0", "\u00ad"),
        quopri.encodestring(LINE.encode()).decode(),
        LINE.upper(),
        f"“{LINE}”.",
        f"<{LINE}>",
        f"braga:  p2padmm join {LINE}",
        f"Dear Ana,\n\nplease run p2padmm join\n{folded('')}\nthanks\nRui\n\n> {folded('> ')}",
        LINE[:9] + LINE[9:].replace("o", "0").replace("l", "1"),
    ],
)
def test_it_survives_mail(text):
    assert read_invitation(text) == ONE


@pytest.mark.parametrize("host", ["10.0.0.1", "2001:db8::1", "fe80::1%eth0", ".".join(["a" * 62] * 4), "x"])
def test_any_address_comes_back(host):
    invitation = Invitation(Address(host, 65535), ONE.inviter, 2**32 - 1, ONE.secret)
    assert read_invitation(invitation.line()) == invitation


def test_it_is_short_and_one_word():
    assert len(LINE) < 130
    assert LINE.isidentifier()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no invitation"),
        ("job.toml", "no invitation"),
        (LINE[:-10], "cut short"),
        (LINE[:10], "cut short"),
        (LINE.replace("p2padmm1", "p2padmm2"), "format 2.*Upgrade"),
        (f"{LINE} {Invitation(ONE.address, ONE.inviter, 0, bytes(16)).line()}", "2 invitations"),
        (Invitation(Address("*", 1), ONE.inviter, 0, ONE.secret).line(), "damaged"),
    ],
)
def test_a_wrong_one_is_named_and_not_quoted(text, cause):
    with pytest.raises(BadInput, match=cause) as refusal:
        read_invitation(text)
    assert LINE[9:20] not in refusal.value.message


def test_no_slip_gives_another_invitation():
    draw, refused = random.Random(0), 0
    for _ in range(3000):
        text = list(LINE)
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(text))
            text[at : at + draw.randint(0, 2)] = draw.choices(
                "abcxyz0123456789_-=> é\0\ud800٣", k=draw.randint(0, 2)
            )
        try:
            assert read_invitation("".join(text)) == ONE
        except BadInput:
            refused += 1
    assert refused > 2500


def test_the_first_formats_still_open(tmp_path):
    key = tmp_path / "porto.key"
    key.write_bytes((SAMPLES.parents[1] / "job" / "samples" / "key-format-1.toml").read_bytes())
    key.chmod(0o600)
    stubs = book_at(SAMPLES / "book-format-1.json").read().invitations
    invitation = read_invitation((SAMPLES / "invitation-format-1.txt").read_text())
    assert stubs["braga"].invitation(read_keys(key), ONE.address) == invitation
    assert invitation.keys.public == b"Og?rGJd(3m*:M8OhN[z)OpcpbHmy0jf!H3AE6o7:"
    assert (stubs["braga"].used_by, stubs["faro"].used_by) == (None, "0" * 40)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": 2, "new": 1}', "Upgrade"),
        ("", "damaged"),
        ('{"format": 1}', "damaged"),
        ("[" * 10**5, "damaged"),
    ],
    ids=range(4),
)
def test_a_book_that_cannot_be_read_is_named(tmp_path, text, cause):
    (tmp_path / "book").write_text(text)
    with pytest.raises(BadInput, match=cause):
        book_at(tmp_path / "book").read()
