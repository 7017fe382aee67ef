"""A request that only some sites take part in: who may be left out, and how the rest are linked.

The difference of two answers, with a site and without it, is that site's own sums. So one that has ever answered may
be left out only if its policy has `site_figures`. It may be down by then, so every node keeps what it last said.
"""

import contextlib
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path

from p2padmm.base.errors import BadInput, Stop
from p2padmm.base.files import Stored, Versioned
from p2padmm.base.text import listing
from p2padmm.graphs.graph import Graph
from p2padmm.settings.conflicts import FEWEST_MASKED

STANDINGS_FORMAT = 1


def graph_of(graph: Graph, sites: Sequence[str] | None) -> Graph:
    """The links among these sites, in the job's order. A piece that they leave loose is linked to the first site.

    Such a link is no connection of its own: its messages take a detour, which the sites on the way cannot open.
    """
    if sites is None:
        return graph
    if unknown := [repr(site) for site in sites if site not in graph.names]:
        raise BadInput(f"--sites names {listing(unknown)}, which is no site of this study.")
    kept = graph.keeping([i for i, name in enumerate(graph.names) if name in sites])
    while -1 in (distances := kept.distances(0)):
        kept = Graph.from_edges(kept.names, [*kept.edges(), (0, distances.index(-1))])
    return kept


class _File(Versioned):
    answered: set[str] = set()
    site_figures: set[str] = set()


class Standings:
    """Which sites have ever answered, and which allow their own figures to show, as far as this one knows."""

    def __init__(self, folder: Path, site: str) -> None:
        self._site = site
        remedy = "Remove it. The node learns it again from the others."
        self._file = Stored(folder / f"sites-{site}.json", _File(STANDINGS_FORMAT), remedy)
        self._known, self._lock = self._file.read(), threading.Lock()
        self.is_new = not self._file.path.exists()

    def has_answered(self, site: str) -> bool:
        return site in self._known.answered

    def answering(self, sites: Iterable[str]) -> None:
        with self._lock:
            self._keep(self._known.answered.union(sites), self._known.site_figures)

    def hear(self, site: str, *, answered: bool, site_figures: bool) -> None:
        with self._lock:
            known, own = self._known, {site}
            self._keep(
                known.answered | own if answered else known.answered,
                known.site_figures | own if site_figures else known.site_figures - own,
            )

    def _keep(self, answered: set[str], site_figures: set[str]) -> None:
        """A node whose folder is read-only goes on, and learns it again from the others at each start."""
        if (known := _File(STANDINGS_FORMAT, answered, site_figures)) != self._known:
            self._known = known
            with contextlib.suppress(BadInput), self._file.changed() as stored:
                stored.answered, stored.site_figures = answered, site_figures

    def _needed(self, left_out: Iterable[str]) -> list[str]:
        known = self._known
        return [site for site in left_out if site in known.answered and site not in known.site_figures]

    def require_dispensable(self, left_out: Iterable[str]) -> None:
        if needed := self._needed(left_out):
            raise Stop(
                "refused",
                f"refuses to go on without {listing(needed)}. {_why_needed(needed)} Leave out --sites.",
                kind="refusal",
            ).amend(site=self._site)

    def advice(self, sites: Sequence[str], absent: Sequence[str], *, masked: bool) -> str:
        """Whether those of the `sites` that are up could go on without the others."""
        rest = [site for site in sites if site not in absent]
        cannot = f"The others cannot go on without {listing(absent)}."
        if needed := self._needed(absent):
            return f"{cannot} {_why_needed(needed)}"
        if len(rest) < (FEWEST_MASKED if masked else 2):
            return f"{cannot} Too few are left{', since masks take three' if masked else ''}."
        return f"The others could go on without {listing(absent)}: add --sites {','.join(rest)}"


def _why_needed(sites: Sequence[str]) -> str:
    return (
        f"The difference from earlier answers would be the sums of {listing(sites)} alone, which only "
        "site_figures = true in the policy there allows."
    )
