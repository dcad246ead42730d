"""Hosts in network namespaces of their own."""

import os
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from testbed.processes import require, until


class Network:
    """The hosts share a bridge that lives in a namespace of its own, with no way out."""

    def __init__(self, processes, names):
        self.processes = processes
        self.switch = f"fedsp-{secrets.token_hex(4)}"
        self.numbers = {name: k for k, name in enumerate(names, 1)}
        try:
            self._add(self.switch)
            self._ip(self.switch, "link add switch up type bridge")
        except (OSError, subprocess.CalledProcessError):
            assert not os.getenv("CI"), "CI must run this test"
            pytest.skip("network namespaces need Linux, root and iproute2")
        for k in self.numbers.values():
            self._add(host := f"{self.switch}-{k}")
            self._ip(self.switch, f"link add port{k} type veth peer name eth0 netns {host}")
            self._ip(self.switch, f"link set port{k} master switch up")
            for step in (
                f"address add 10.99.0.{k}/24 dev eth0",
                "link set eth0 up",
                "link set lo up",
            ):
                self._ip(host, step)

    def _add(self, namespace):
        subprocess.run(["ip", "netns", "add", namespace], check=True)
        self.processes.callback(subprocess.run, ["ip", "netns", "delete", namespace])

    def _ip(self, namespace, step):
        subprocess.run(["ip", "-n", namespace, *step.split()], check=True)

    def connect(self, name, connected):
        self._ip(self.switch, f"link set port{self.numbers[name]} {'up' if connected else 'down'}")

    def address(self, name):
        return f"10.99.0.{self.numbers[name]}"

    def run(self, name, *command, **variables):
        kept = ("PATH", "LD_LIBRARY_PATH", "PYTHONPATH", "OPENBLAS_CORETYPE")
        bare = {key: os.environ[key] for key in kept if key in os.environ}
        namespace = f"{self.switch}-{self.numbers[name]}"
        return self.processes.start(
            "ip", "netns", "exec", namespace, *command, env=bare | variables
        )

    def fedsp(self, name, *arguments, **variables):
        return self.run(name, sys.executable, "-m", "fedsp", *arguments, **variables)

    def slow_down(self, name, rate, round_trip_ms, loss_percent):
        """In both directions. tc limits the rate, and wirefilter delays and loses packets."""
        require("tc", "vde_switch", "wirefilter")
        k, inside = self.numbers[name], ["ip", "netns", "exec", self.switch]
        self._ip(self.switch, f"link add side{k} up type bridge")
        self._ip(self.switch, f"link set port{k} master side{k}")
        for tap, bridge in ((f"near{k}", f"side{k}"), (f"far{k}", "switch")):
            self._ip(self.switch, f"tuntap add {tap} mode tap")
            self._ip(self.switch, f"link set {tap} master {bridge} up")
            limit = f"tc qdisc add dev {tap} root tbf rate {rate} burst 4k latency 400ms"
            subprocess.run([*inside, *limit.split()], check=True)
        hub = Path(self.processes.enter_context(tempfile.TemporaryDirectory()))  # a short path
        held = [*inside, "sh", "-c", 'sleep 3600 | "$@"', "sh"]  # both end with their input
        self.processes.start(*held, "vde_switch", "--hub", "--tap", f"near{k}", "--sock", hub)
        until((hub / "ctl").exists, 10)
        faults = "-d", round_trip_ms / 2, "-l", loss_percent
        self.processes.start(*held, "wirefilter", "-v", f"{hub}:tap://far{k}", *faults)
