"""Hosts in network namespaces. Their bridge has a namespace too, so no packet can leave."""

import contextlib
import os
import shutil
import subprocess

import pytest


def _run(*command, text=None):
    return subprocess.run(command, input=text, check=True, stdout=subprocess.PIPE, text=True).stdout


class Hosts:
    def __init__(self, count):
        self.switch = f"p2padmm-{os.getpid()}-switch"
        self.spaces = [f"p2padmm-{os.getpid()}-{number}" for number in range(count)]

    @staticmethod
    def address(host):
        return f"10.77.0.{host + 1}"

    def command(self, host, *words):
        """A command line that runs on this host. `ip` becomes the command, so signals reach it."""
        return ["ip", "netns", "exec", self.spaces[host], *map(str, words)]

    def filter(self, host, name, rule):
        """Apply an nftables rule to the packets that arrive at a host."""
        chain = f"chain input {{\ntype filter hook input priority 0\n{rule}\n}}"
        _run(*self.command(host, "nft", "-f", "-"), text=f"table inet {name} {{\n{chain}\n}}\n")

    def unfilter(self, host, name):
        _run(*self.command(host, "nft", "delete", "table", "inet", name))

    def counted(self, host, name):
        """How many packets the `counter` in a rule has seen."""
        listed = _run(*self.command(host, "nft", "list", "table", "inet", name))
        return int(listed.split("counter packets ")[1].split()[0])

    def wire(self):
        _run("ip", "-n", self.switch, "link", "add", "name", "hub", "up", "type", "bridge")
        for host, space in enumerate(self.spaces):
            pair = f"link add name port{host} up master hub type veth peer name eth0 netns {space}"
            _run("ip", "-n", self.switch, *pair.split())
            setup = f"link set lo up\nlink set eth0 up\naddress add {self.address(host)}/24 dev eth0\n"
            _run("ip", "-n", space, "-batch", "-", text=setup)


@contextlib.contextmanager
def network_of(count):
    """Hosts on one bridge, removed afterwards. The test skips where namespaces cannot be made."""
    if os.geteuid() != 0 or not (shutil.which("ip") and shutil.which("nft")):
        pytest.skip("network namespaces need root, iproute2 and nftables")
    hosts = Hosts(count)
    with contextlib.ExitStack() as stack:
        for space in [hosts.switch, *hosts.spaces]:
            if subprocess.call(["ip", "netns", "add", space]):
                pytest.skip("this machine does not allow network namespaces")
            stack.callback(subprocess.call, ["ip", "netns", "delete", space])
        hosts.wire()
        yield hosts
