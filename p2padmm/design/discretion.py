"""What a site keeps out of its tally under masks, since no total could hide it."""

from msgspec import structs

from p2padmm.results.result import SiteReport
from p2padmm.session import wire
from p2padmm.session.asides import UNSEEN_WARNINGS
from p2padmm.session.session import Session
from p2padmm.session.tally import Tally, held_by

# The topics whose labels may name their holders. They depend on no row, once `discreet` has been through them.
PUBLIC_TOPICS = ("header", "sites")


def discreet(own: Tally, session: Session) -> Tally:
    """The site's warnings go to its own output, and its counts of rows go nowhere but into the sums."""
    if not session.masked:
        return own
    labels = dict(own.labels)
    labels.pop("indicators", None)  # They bound one site's values.
    notes = list(labels.pop("notes", ()))
    notes += [
        f"The target has {outcome} here. If it is coded otherwise than at the other sites, use --recode."
        for outcome in labels.pop("outcome", ())
    ]
    session.asides.warn_of_reading(notes)
    told = {
        "notes": dict.fromkeys([UNSEEN_WARNINGS] * bool(notes)),
        "sites": {name: wire.plain(SiteReport(name, None, None)) for name in labels.pop("sites", ())},
    }
    return structs.replace(own, labels=labels | held_by(session.me, told))
