"""A PostgreSQL server of the tests' own, on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path
from urllib.parse import quote

import pytest

PASSWORD = "s3cr@t:hun/ter2"


class Server:
    def __init__(self, programs, folder):
        self._programs, self._folder = programs, folder
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]

    def run(self, program, *words, **options):
        # The server refuses to run as root. Debian's package makes this user.
        user = "postgres" if os.geteuid() == 0 else None
        command = [self._programs / program, *map(str, words)]
        subprocess.run(command, user=user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL, **options)

    def sql(self, script, database="porto"):
        place = ("-h", self._folder, "-p", self.port, "-U", "postgres", "-d", database)
        self.run("psql", "-X", "-v", "ON_ERROR_STOP=1", *place, input=script.encode())

    def url(self, password=PASSWORD, user="analyst"):
        return f"postgresql://{user}:{quote(password, safe='')}@127.0.0.1:{self.port}/porto"


@contextlib.contextmanager
def postgres():
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if not found[-1]:
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        if os.geteuid() == 0:
            shutil.chown(folder, "postgres")
        server = Server(Path(found[-1]).parent, folder)
        server.run(
            "initdb",
            "data",
            "-NU",
            "postgres",
            "-E",
            "UTF8",
            "--no-locale",
            "--auth-local=trust",
            "--auth-host=scram-sha-256",
        )
        settings = f"-h 127.0.0.1 -p {server.port} -k {folder} -F"
        server.run("pg_ctl", "start", "-wD", "data", "-l", "log", "-o", settings)
        try:
            server.sql(f"CREATE DATABASE porto; CREATE USER analyst PASSWORD '{PASSWORD}'", "postgres")
            server.sql("ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO analyst")
            yield server
        finally:
            server.run("pg_ctl", "stop", "-wD", "data", "-m", "immediate")
