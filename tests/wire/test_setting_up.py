"""Kits, and what goes wrong when parties first meet."""

import json
import shutil
import stat
import urllib.request
from pathlib import Path

import grpc
import numpy as np
from grpc_health.v1 import health_pb2, health_pb2_grpc

from fedsp.provision.register import Register
from fedsp.wire import channels, fedsp_pb2
from fedsp.wire.address import Address
from fedsp.wire.kit import Kit, peer_host_name
from support import files_in
from support.kits import dial, provision
from testbed.processes import Processes, reach_round
from testbed.relay import free_port
from testbed.runs import command
from testbed.site_oracles import pooled_solution


def test_keys_are_private_and_the_authoritys_key_is_in_no_kit():
    provision()
    secret = Path("kits/authority/ca-key.pem")
    for key in [secret, *Path("kits").rglob("kubernetes.yaml"), *Path("kits").glob("*/key.pem")]:
        assert stat.S_IMODE(key.stat().st_mode) == 0o600
    assert [p for p, content in files_in("kits").items() if secret.read_bytes() in content] == [
        secret
    ]


def test_provisioning_again_keeps_every_kit_byte_for_byte():
    provision()
    before = files_in("kits/site-1") | files_in("kits/site-2")
    before |= {path: path.read_bytes() for path in Path("kits").glob("*/*.pem")}
    provision(), provision(sites=3)
    assert before.items() < files_in("kits").items()
    assert Kit("kits/site-3").authority_pem == Kit("kits/site-1").authority_pem


def test_a_federation_in_three_commands_with_a_sites_own_key(processes):
    assert command("request", "site-2", "--out", "own")[0] == 0
    provision("--sign", "own/request.pem", secure_aggregation=True, stop={"tolerance": 1e-9})
    assert not Path("kits/site-2/key.pem").exists()
    shutil.copytree("kits/site-2", "own", dirs_exist_ok=True)
    health, metrics = free_port(), free_port()
    watching = "--health", f"127.0.0.1:{health}", "--metrics", metrics, "--log-format", "json"
    server = processes.server(*watching, kit="kits/server")
    server.says("listening")

    with grpc.insecure_channel(f"127.0.0.1:{health}", [("grpc.enable_http_proxy", 0)]) as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest(), 10)
    assert reply.status == reply.SERVING  # although no client has come
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert (
        b"fedsp_sites_awaited 2.0" in direct.open(f"http://127.0.0.1:{metrics}", timeout=10).read()
    )
    _, status = command(
        "status", "--server", f"localhost:{processes.port}", "--kit", "kits/server", "--json"
    )
    assert json.loads(status)["awaited"] == ["site-1", "site-2"]

    clients = (
        processes.client(1, kit="kits/site-1"),
        processes.client(2, "--out", "told", kit="own"),
    )
    lines = [json.loads(line) for line in server.ends(0).splitlines()]
    assert lines[-1]["status"] == "converged" and all(client.ends(0) for client in clients)
    np.testing.assert_allclose(np.load("told/solution.npz")["x"], pooled_solution(2)[:3], atol=1e-8)


def test_each_way_of_being_refused_has_its_own_diagnosis(processes, monkeypatch):
    provision(out="foreign"), provision(sites=3), provision(sites=2)
    Register(Path("kits")).authority.issue(Path("expired"), "site-1", days=-0.5)
    shutil.copytree("foreign/site-1", "mixed"), shutil.copy("kits/site-1/ca.pem", "mixed")
    server, port = processes.server(kit="kits/server"), processes.port
    server.says("listening")
    attempts = {
        "requires TLS; use --kit": dial(port, "--insecure", "--name", "site-1"),
        "not trusted by this kit's CA": dial(port, "--kit", "foreign/site-1"),
        "issued by another CA": dial(port, "--kit", "mixed"),
        "another host name than localhost": dial(port, "--kit", "kits/site-1", host="localhost"),
        "its certificate expired on": dial(port, "--kit", "expired"),
        "an address to listen on, not one to dial": dial(
            port, "--kit", "kits/site-1", host="0.0.0.0"
        ),
        "not on the job's roster": dial(port, "--kit", "kits/site-3"),
        "is a server's kit": dial(port, "--kit", "kits/server"),
        "the kit of 'site-1', not of 'site-2'": dial(
            port, "--kit", "kits/site-1", "--name", "site-2"
        ),
        "give either --kit": dial(port),
    }
    with monkeypatch.context() as patch:  # a client that skips its own check
        patch.setattr("fedsp.client.runtime.site_name", lambda kit, name: name)
        attempts["with the certificate of 'site-1'"] = dial(
            port, "--kit", "kits/site-1", "--name", "site-2"
        )
    for reason, (code, output) in attempts.items():
        assert code and reason in output, output
    assert (
        "not on its roster"
        in command("status", "--server", f"127.0.0.1:{port}", "--kit", "kits/site-3")[1]
    )
    processes.client(1, kit="kits/site-1"), processes.client(2, kit="kits/site-2")
    server.ends(0, "converged")


def test_a_kit_meets_a_server_without_tls(processes):
    provision()
    processes.server().says("--insecure: traffic is not encrypted")
    code, output = dial(processes.port, "--kit", "kits/site-1")
    assert code == 1 and "does not use TLS" in output


def test_a_site_accepts_only_its_neighbours():
    provision(sites=3, graph="path", method="dmp", stop={"tolerance": 0, "max_rounds": 10**9})
    with Processes() as processes:
        port, server = free_port(), processes.server(kit="kits/server")
        for k in (1, 2, 3):
            processes.client(k, *["--listen", f"127.0.0.1:{port}"] * (k == 3), kit=f"kits/site-{k}")
        reach_round(20)

        async def greet(name):
            hello = fedsp_pb2.Frame(hello={"name": name}).SerializeToString()
            async with channels.dial(
                Address("127.0.0.1", port), Kit("kits/site-1"), peer_host_name("site-3")
            ) as channel:
                return await channel.stream_stream(channels.LINK)(
                    iter([hello]), timeout=10
                ).details()

        assert {channels.wait_for(greet(name)) for name in ("site-1", "site-2")} == {
            "not a neighbour of this site"
        }
        assert "broke" not in server.output
