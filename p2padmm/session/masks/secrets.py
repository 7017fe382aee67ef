"""What a site brings to a masked run."""

import os

from msgspec import field

from p2padmm.base.notices import Confidential

SEED_BYTES = 32


class Identity(Confidential, frozen=True):
    """The job's CURVE keys, as raw X25519 keys: this site's secret one, and every site's public one, in order."""

    secret: bytes
    publics: tuple[bytes, ...]


class Secrets(Confidential, frozen=True):
    """`seed` is random, serves one run, and never leaves the site. `job` is a digest of the job's terms."""

    seed: bytes = field(default_factory=lambda: os.urandom(SEED_BYTES))
    job: str = ""
    identity: Identity | None = None
