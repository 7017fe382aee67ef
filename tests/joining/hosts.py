"""An inviter whose open port is served on a thread, and guests that run in this process."""

import asyncio
import contextlib
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from p2padmm.cli.main import main
from p2padmm.job.read import read_job
from p2padmm.joining.guest import Caller, Guest
from p2padmm.joining.proposal import Change, invite
from p2padmm.joining.reception import Reception
from p2padmm.network.config import member_config
from p2padmm.network.member import Member
from p2padmm.settings import SiteOptions
from p2padmm.study.assemble import job_graph


def free_port():
    """One of the system's, since each is left in TIME_WAIT, and `free_ports` has few to give."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Interrupted(Exception):
    pass


class Inviter:
    """porto's site. The guests' folders are beside its own."""

    def __init__(self, folder, guests="braga,faro", *words):
        self.folder, self.job, self.port, self.said = (
            folder,
            folder / "porto" / "job.toml",
            free_port(),
            [],
        )
        sites = f"porto=127.0.0.1:{self.port},{guests}"
        assert main(["init", "--sites", sites, "--out", str(self.job), "--quiet", *words]) == 0
        self.invitations = self.invite()

    def invite(self, *renew, **options):
        return invite(self.job, "porto", Change(renew=renew), **options).invitations

    def guest(self, name, folder=None, *, invitation=None, address=None, say=lambda line: None, wait=60):
        invitation = invitation or self.invitations[name]
        path = self.folder / (folder or name) / "job.toml"
        return Guest(invitation, path, address, Caller(invitation, None, wait, say), say)

    def enter(self, name, folder=None, **options):
        """Join, and leave once the wait for the others begins."""

        def say(line):
            if line.startswith("joined as"):
                raise Interrupted

        with contextlib.suppress(Interrupted):
            self.guest(name, folder, say=say, **options).join()

    def join_all(self):
        with ThreadPoolExecutor(len(self.invitations)) as pool:
            return dict(pool.map(lambda name: self.guest(name).join(), self.invitations))

    async def _serve(self, ready, stopped):
        job = read_job(self.job)
        config = member_config(job, job_graph(job), "porto", SiteOptions(), standing=True)
        try:
            async with Member(config, lambda line: None) as self.member:
                Reception(self.job, self.member, self.said.append)
                self.member.listen()
                ready.set()
                await asyncio.to_thread(stopped.wait)
        finally:
            ready.set()

    @contextlib.contextmanager
    def up(self):
        ready, stopped = threading.Event(), threading.Event()
        with ThreadPoolExecutor(1) as pool:
            serving = pool.submit(asyncio.run, self._serve(ready, stopped))
            try:
                ready.wait()
                yield self
            finally:
                stopped.set()
                serving.result()
