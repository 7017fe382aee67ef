"""One result from all agents' own."""

from collections.abc import Iterable

from msgspec import structs

from p2padmm.results.result import Findings, Result


def with_every_variable(result: Result, everyone: Iterable[Result]) -> Result:
    """With all that an agent which ended alike holds, such as its private variables, for whoever ran them all."""
    by_kind: dict[type[Findings], list[Findings]] = {type(each): [] for each in result.findings}
    for other in everyone:
        if other.status == result.status:
            for each in other.findings:
                by_kind.setdefault(type(each), []).append(each)
    own = {type(each): each for each in result.findings}
    joined = [own.get(kind, kind()).joined(alike) for kind, alike in by_kind.items()]
    return result if joined == result.findings else structs.replace(result, findings=joined)
