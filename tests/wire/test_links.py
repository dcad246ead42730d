"""Slow links, late neighbours and proxies."""

import os
import socket
import time
from pathlib import Path

import numpy as np
import pytest

from fedsp.wire import diagnose
from fedsp.wire.address import Address
from fedsp.wire.channels import proxy_for
from support import ROOT, write_job
from support.namespaces import Network
from testbed.processes import require, until
from testbed.relay import Relay, free_port
from testbed.runs import command, game_job

SHIFTED = "make = lambda path: lambda z: z - 1\n"


def provision_long_vectors(size, host="127.0.0.1", rounds=1):
    """One remote site. Each round goes half of the way from 0 to 1."""
    Path("shifted.py").write_text(SHIFTED)
    job = game_job({"name": "gda", "step": 0.5}, 1, server_is_site=False)
    problem = {"name": "custom", "blocks": {"x": {"size": size}}}
    write_job(job | {"problem": problem, "stop": {"max_rounds": rounds}})
    assert command("provision", "job.yaml", "--host", host, "--out", "kits")[0] == 0
    return "--kit", "kits/site-1", "--oracle", "shifted.py:make", "--state", "site"


def serve(network):
    arguments = "--listen", "0.0.0.0:7600", "--kit", "kits/server", "--out", "out"
    server = network.fedsp("server", "server", "job.yaml", *arguments)
    server.says("listening")
    return server


def the_site_has_the_answer():
    return np.array_equal(np.load("site/solution.npz")["x"], np.load("out/solution.npz")["x"])


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_a_slow_link_that_makes_progress_is_never_cut(processes):
    """The task, the reply and the answer each take longer than a ping may."""
    network = Network(processes, ["server", "site"])
    network.slow_down("site", "1mbit", round_trip_ms=300, loss_percent=2)
    for host in network.numbers:  # as large as Linux lets them grow, so a ping queues behind it all
        buffers = "echo 4096 4194304 4194304 > /proc/sys/net/ipv4/tcp_wmem"
        network.run(host, "sh", "-c", buffers).ends(0)
    inputs = provision_long_vectors(300_000, network.address("server"))
    server = serve(network)
    site = network.fedsp("site", "client", "--server", f"{network.address('server')}:7600", *inputs)
    assert "warning" not in site.ends(0, seconds=360) + server.ends(3)
    assert time.monotonic() - site.began > 3 * 19 and the_site_has_the_answer()


@pytest.mark.slow
def test_a_neighbours_port_opens_late(processes):
    write_job(game_job("dmp", 2, graph="path"))
    inner, outer = free_port(), free_port()
    server, first = processes.server(), processes.client(1)
    second = processes.client(
        2, "--listen", f"127.0.0.1:{inner}", "--advertise", f"127.0.0.1:{outer}"
    )
    first.says("has joined"), second.says("has joined")
    time.sleep(2)
    with Relay(inner, port=outer):
        assert "cannot reach" not in server.ends(0, "converged")


@pytest.mark.parametrize(
    ("variables", "host", "chosen"),
    [
        ({"http_proxy": "http://a:1", "grpc_proxy": "http://u:secret@b:2"}, "hub.example", "b:2"),
        ({"https_proxy": "http://a:1"}, "127.0.0.1", None),
        ({"https_proxy": "http://a:1", "no_proxy": "x, .Example"}, "hub.example", None),
        ({"https_proxy": "http://a:1", "NO_PROXY": "10.0.0.0/8"}, "10.1.2.3", None),
        ({"https_proxy": "http://a:1", "no_proxy": "10.0.0.0/8,"}, "11.1.2.3", "a:1"),
        ({"https_proxy": "socks5://a:1"}, "hub.example", None),
        ({"https_proxy": "http://a:port"}, "hub.example", None),
    ],
)
def test_which_proxy_is_chosen(monkeypatch, variables, host, chosen):
    monkeypatch.setattr(os, "environ", variables)
    proxy = proxy_for(Address(host, 7600))
    assert (proxy and str(proxy.address)) == chosen and "secret" not in str(proxy)


@pytest.mark.slow
def test_a_connect_proxy_is_announced_and_diagnosed(processes):
    require("tinyproxy")
    network = Network(processes, ["server", "proxy", "site"])
    hub, proxy = network.address("server"), network.address("proxy")
    inputs = provision_long_vectors(1000, hub)
    Path("proxy.conf").write_text("Port 3128\nConnectPort 7600\nBasicAuth ann secret\n")
    network.run("proxy", "tinyproxy", "-d", "-c", "proxy.conf").says("Accepting connections")

    def dial(url, *arguments, port=7600):
        words = "client", "--server", f"{hub}:{port}", *inputs, *arguments
        return network.fedsp("site", *words, https_proxy=url)

    good = f"http://ann:secret@{proxy}:3128"
    for reason, url, port in [
        ("3129 from https_proxy fails: connection refused", f"http://{proxy}:3129", 7600),
        ("3128 from https_proxy answers 407", f"http://{proxy}:3128", 7600),
        ("allow CONNECT to that host and port", good, 7601),
        (f"check that it can reach {hub}:7600", good, 7600),
    ]:
        assert "secret" not in dial(url, "--wait", 1, port=port).ends(1, reason, "no_proxy")
    server = serve(network)
    dial(good).ends(0, f"dialling {hub}:7600 through the proxy {proxy}:3128 from https_proxy")
    server.ends(3)
    assert the_site_has_the_answer()


def nginx(processes, without=None):
    """Run deploy/nginx.conf, less the lines that hold a word, and return its port."""
    require("nginx")
    port, here = free_port(), Path.cwd()
    lines = (ROOT / "deploy/nginx.conf").read_text().splitlines(keepends=True)
    text = "".join(line for line in lines if not (without and without in line))
    text = text.replace("listen 7600", f"listen 127.0.0.1:{port}")
    text = text.replace(":7610", f":{processes.port}").replace("/etc/fedsp", str(here / "kits"))
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    scratch = "".join(f"{kind}_temp_path {here};" for kind in kinds)
    Path("nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}"
        f" http {{ access_log off; {scratch}\n{text} }}"
    )
    processes.start("nginx", "-e", "stderr", "-p", here, "-c", "nginx.conf")

    def is_open():
        with socket.socket() as probe:
            return not probe.connect_ex(("127.0.0.1", port))

    until(is_open, 10)
    return port


@pytest.mark.slow
def test_the_documented_nginx_carries_a_run(processes):
    inputs = provision_long_vectors(300_000, rounds=3)
    site = processes.fedsp("client", "--server", f"127.0.0.1:{nginx(processes)}", *inputs)
    site.says("502")  # nginx has no server behind it yet
    assert "broke" not in processes.server().ends(3) and "lost" not in site.ends(0)
    assert the_site_has_the_answer()


@pytest.mark.slow
def test_the_limit_of_a_default_nginx_is_named(processes):
    inputs, port = provision_long_vectors(300_000), nginx(processes, "client_max_body_size")
    processes.server().says("listening")
    site = processes.fedsp("client", "--server", f"127.0.0.1:{port}", *inputs)
    site.says("lost the server")
    assert "client_max_body_size" in site.output, site.output


def test_a_connection_that_is_gone_before_the_handshake_is_not_taken_for_tls(monkeypatch):
    monkeypatch.setattr(diagnose, "_connect", lambda _: socket.socket())
    assert "not taking calls" in diagnose.diagnose(Address("127.0.0.1", 1), None)
