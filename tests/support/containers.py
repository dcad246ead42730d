"""Real containers, on a network that the test makes. `.ci/containers` builds their image."""

import json
import os
import secrets
import subprocess
from pathlib import Path

import yaml

from testbed.processes import until

HAS_IMAGES = bool(os.getenv("FEDSP_TEST_CONTAINERS"))


def docker(*words, check=True, **options):
    done = subprocess.run(
        ["docker", *map(str, words)], capture_output=True, text=True, timeout=180, **options
    )
    assert not (check and done.returncode), done.stdout + done.stderr
    return done.stdout + done.stderr


class Network:
    """Stands in for the internet between Compose projects. Its ports are published on loopback."""

    def __init__(self, stack):
        self.name = f"fedsp-test-{secrets.token_hex(4)}"
        loopback = "com.docker.network.bridge.host_binding_ipv4=127.0.0.1"
        docker("network", "create", "--opt", loopback, self.name)
        stack.callback(self._remove)
        self.file = Path("network.yaml").absolute()
        joined = {"networks": {"default": {"name": self.name, "external": True}}}
        self.file.write_text(yaml.safe_dump(joined))

    def _remove(self):
        for container in docker(
            "ps", "--all", "--quiet", "--filter", f"network={self.name}"
        ).split():
            print(docker("logs", "--tail", 30, container, check=False))  # shown if the test failed
            docker("rm", "--force", container)
        docker("network", "rm", self.name)


class Project:
    """A folder with a Compose file, as on a host of its own."""

    def __init__(self, network, folder, *options, file="compose.yaml"):
        self.network = network
        self.folder = Path(folder)
        self._options = ["-f", file, "-f", network.file, *options]

    def compose(self, *words, **options):
        return docker("compose", *self._options, *words, cwd=self.folder, **options)

    def give_to(self, user):
        subprocess.run(["chown", "-R", f"{user}:{user}", self.folder], check=True)
        return self

    def container(self, *service):
        return self.compose("ps", "--all", "--quiet", *service).strip()

    def inspect(self, *service):
        return json.loads(docker("inspect", self.container(*service)))[0]

    def says(self, text, *service):
        container = self.container(*service)
        until(lambda: text in docker("logs", container))

    def ends(self, *service):
        container = self.container(*service)
        until(lambda: "exited" in docker("inspect", "-f", "{{.State.Status}}", container), 180)
        assert self.inspect(*service)["State"]["ExitCode"] == 0
