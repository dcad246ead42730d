"""Making, renewing and revoking keys, and what running parties then do."""

import codecs
import re
import shutil
import socket
import urllib.request
from datetime import timedelta
from pathlib import Path

import pytest

from fedsp.provision import kits
from fedsp.provision.register import Register
from fedsp.server.service import listening
from fedsp.wire import kit, revocations
from fedsp.wire.address import Address
from fedsp.wire.diagnose import diagnose
from fedsp.wire.kit import Kit
from support import files_in, write_job
from support.kits import provision as provision_job
from testbed.federation import Federation
from testbed.processes import reach_round, until
from testbed.relay import free_port
from testbed.runs import command, game_job

ENDLESS = {"tolerance": 0, "max_rounds": 10**9}


def provision(*arguments, sites=("north", "south"), code=0):
    write_job({"sites": list(sites), "analysts": ["ana"]}, "federation.yaml")
    words = "provision", "federation.yaml", "--host", "127.0.0.1", "--out", "kits"
    found, said = command(*words, *arguments)
    assert found == code, said
    return said


def hand_out(*names):
    for name in names:
        Path("kits", name).rename(name)


def deliver(name, folder=None):
    shutil.copytree(f"kits/renewals.d/{name}", folder or name, dirs_exist_ok=True)


def private_keys():
    return {path.as_posix() for path, text in files_in("kits").items() if b"PRIVATE KEY" in text}


def is_revoked(certificate, server="kits/server"):
    return revocations.is_revoked(certificate, revocations.read(Path(server)))


def test_with_own_keys_the_operator_never_holds_a_partys():
    assert "server, north, south, ana" in provision("--own-keys")
    asking = {"server": ["--for-server"], "south": ["south"], "ana": ["ana"]}
    for name, words in asking.items():
        said = command("request", *words, "--out", name)[1]
        fingerprint = re.search(r"(\w{4} ){7}\w{4}", said)[0]
        said = provision("--sign", f"{name}/request.pem")
        assert fingerprint in said and "no key yet: " in said
        shutil.copytree(f"kits/{name}", name, dirs_exist_ok=True)
    for name, role in (("server", "server"), ("south", "site"), ("ana", "analyst")):
        assert Kit(name, role).name == name
    assert "no key yet: north, south." in provision("--revoke", "south")
    provision()
    assert private_keys() == {"kits/authority/ca-key.pem"}
    assert not any(b"kind: Secret" in text for text in files_in("kits").values())


def test_a_kit_that_was_handed_out_is_never_made_again():
    provision()
    hand_out("server", "south", "ana")
    provision(sites=("north", "south", "east"))
    assert {path.parent.name for path in Path("kits").glob("*/cert.pem")} == {"north", "east"}
    assert not Path("kits/renewals.d").exists()
    Path("kits/south").mkdir()  # as to get its manifests again
    provision()
    assert Path("kits/south/compose.yaml").exists() and not Path("kits/south/key.pem").exists()


def test_a_ca_that_was_put_away_with_the_kits_is_not_made_anew():
    provision()
    hand_out("server", "north", "south", "ana", "authority")
    assert "the CA of these kits is missing" in provision(code=2)


def test_a_renewal_keeps_the_key_and_touches_nothing_else():
    provision()
    hand_out("south")
    Path("south/site.yaml").write_text("rules: {min_rows: 20, max_epsilon: 1}")
    running = Kit("south")
    first = running.certificate
    before = files_in("south")
    provision("--renew", "south")
    deliver("south")
    running.refresh()
    assert running.certificate != first and running.certificate.public_key() == first.public_key()
    changed = [path.name for path, text in files_in("south").items() if before.get(path) != text]
    assert changed == ["cert.pem"]


def test_a_running_party_keeps_its_kit_through_a_half_copied_or_a_wrong_one():
    provision()
    hand_out("south")
    running = Kit("south")
    first = running.certificate
    provision("--revoke", "south")
    provision()
    shutil.copy("kits/renewals.d/south/cert.pem", "south")
    running.refresh()
    shutil.copytree("kits/north", "south", dirs_exist_ok=True)
    running.refresh()
    assert running.certificate == first
    deliver("south")
    running.refresh()
    assert running.name == "south" and running.certificate.public_key() != first.public_key()


def test_revoking_ends_every_key_so_far_and_none_is_signed_again():
    provision()
    held = [Kit("kits/south").certificate]
    hand_out("south")
    for request in ("first.pem", "second.pem"):
        assert command("request", "south", "--out", "south")[0] == 2
        command("request", "south", "--out", "south", "--replace")
        assert Kit("south").certificate == held[-1]  # the old key serves meanwhile
        provision("--sign", shutil.copy("south/request.pem", request))
        deliver("south")
        held.append(Kit("south").certificate)
    assert "certified before" in provision("--sign", "first.pem", code=2)
    # A request that is refused does not hold up the revocation beside it.
    assert "has been revoked" in provision("--sign", "second.pem", "--revoke", "south", code=2)
    assert all(map(is_revoked, held)) and not is_revoked(Kit("kits/north").certificate)
    assert not Path("kits/renewals.d/south").exists()
    provision()
    deliver("south")
    assert not is_revoked(Kit("south").certificate, "kits/renewals.d/server")


def test_revoking_reaches_certificates_from_before_the_ca_kept_a_record(monkeypatch):
    with monkeypatch.context() as patch:
        earlier = kit.now() - timedelta(days=9)
        patch.setattr(kit, "now", lambda: earlier)
        provision()
        Register(Path("kits")).authority.issue(Path("forgotten"), "south")
    Path("kits/authority/issued.json").unlink()
    provision("--revoke", "south")
    provision()
    assert is_revoked(Kit("forgotten").certificate)
    assert not any(is_revoked(Kit(f"kits/{name}").certificate) for name in ("south", "north"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--revoke", "server"], "needs a new CA"),
        (["--revoke", "suoth"], "south"),
        (["--renew", "west"], "is no party"),
        (["--sign", "federation.yaml"], "is not a signing request"),
    ],
)
def test_mistakes_change_nothing(words, message):
    provision()
    before = files_in("kits")
    assert message in provision(*words, code=2) and files_in("kits") == before


def test_a_retired_name_is_pointed_out_and_can_be_revoked():
    provision()
    assert "--revoke south" in provision(sites=["north"])
    provision("--revoke", "south", sites=["north"])
    assert is_revoked(Kit("kits/south").certificate)


def test_a_kit_that_notepad_has_saved_works_at_both_ends():
    provision()
    for path in [*Path("kits").glob("*/*.pem"), *Path("kits").glob("*/*.json")]:
        path.write_bytes(codecs.BOM_UTF8 + path.read_bytes().replace(b"\n", b"\r\n"))
    with listening(Address("127.0.0.1", 0), Kit("kits/server"), {}) as port:
        said = command("status", "--server", f"127.0.0.1:{port}", "--kit", "kits/south")[1]
    assert "UNIMPLEMENTED" in said  # and so the handshake has passed
    provision("--renew", "south")


def test_a_host_with_a_final_dot_is_the_host(monkeypatch):
    provision("--host", "hub.test.")
    with listening(Address("127.0.0.1", 0), Kit("kits/server"), {}) as port:
        # No resolver knows that name.
        here = lambda _: socket.create_connection(("127.0.0.1", port))  # noqa: E731
        monkeypatch.setattr("fedsp.wire.diagnose._connect", here)
        assert "not taking calls" in diagnose(Address("hub.test.", port), Kit("kits/south"))


def test_a_listener_serves_its_renewed_certificate():
    provision()
    hand_out("server")
    with listening(Address("127.0.0.1", 0), Kit("server"), {}) as port:
        status = "status", "--server", f"localhost:{port}", "--kit", "kits/south"
        assert "another host name" in command(*status)[1]
        provision("--host", "localhost")
        deliver("server")
        assert "UNIMPLEMENTED" in command(*status)[1]


def test_a_single_job_ends_with_a_revoked_site(processes):
    job = {"method": "gda", "stop": ENDLESS}
    provision_job(**job)
    server = processes.server(kit="kits/server")
    first, second = (processes.client(k, kit=f"kits/site-{k}") for k in (1, 2))
    reach_round(5)
    provision_job("--revoke", "site-2", **job)
    second.ends(1, "its key has been revoked")
    server.ends(1, "site-2: its key has been revoked")
    first.ends(1, "site-2: its key has been revoked")


@pytest.mark.slow
def test_a_federation_goes_on_around_a_revoked_key(processes):
    federation = Federation(processes, "f", ["site-1", "site-2", "site-3"]).start().ready()
    endless = game_job("gda", stop=ENDLESS) | {"server_is_site": False}

    def change(**flags):
        kits.provision(
            federation.kit(""), federation.sites, ["127.0.0.1"], (), ["ana", "bo"], **flags
        )

    with_it = federation.detach(endless)
    two = federation.write("two.yaml", endless | {"sites": ["site-1", "site-2"], "dataset": "game"})
    without, of_bo = (
        federation.analyst("submit", two, "--detach", name=name)[1].split()[-1]
        for name in ("ana", "bo")
    )
    for job in (with_it, without, of_bo):
        federation.reaches(job, "running", "round")
    shutil.copytree(federation.kit("site-3"), "leaked")
    change(revoke=["site-3"], renew=["server", "site-1"])
    federation.parties["site-3"].says("its key has been revoked")
    federation.reaches(with_it, "failed", "revoked")

    # What is revoked while the server is down holds once it is back, and no older kit undoes it.
    federation.parties["server"].terminate()
    federation.parties["server"].ends(0)
    change(revoke=["bo"])
    federation.start("server").parties["server"].says("bo has had so far are revoked")
    federation.parties["server"].says("listening")
    assert "has been revoked" in federation.analyst("jobs", name="bo")[1]
    federation.reaches(of_bo, "cancelled", "revoked")
    change()
    until(lambda: federation.parties["site-3"].output.count("has joined") == 2)
    after = federation.detach(endless, file="after.yaml")
    (federation.kit("server") / revocations.FILE).unlink()
    federation.crash("server")
    federation.parties["server"].says("listening")
    for job in (without, after):
        federation.reaches(job, "running", "round")
    assert (
        "has been revoked"
        in command("status", "--server", federation.address, "--kit", "leaked")[1]
    )


@pytest.mark.slow
def test_a_certificate_that_expires_while_connected_is_named_with_its_date(processes):
    federation = Federation(processes, "f").start("server", "site-1")
    federation.parties["site-1"].says("has joined")
    authority = Register(federation.kit("")).authority
    authority.issue(federation.kit("site-2"), "site-2", days=20 / 86400)
    expiry = (
        f"expired on {kit.moment(Kit(federation.kit('site-2')).certificate.not_valid_after_utc)}"
    )
    federation.start("site-2").ready()
    federation.parties["server"].says(f"site-2 is shut out: its certificate {expiry}")
    federation.parties["site-2"].ends(2, expiry)
    federation.reaches(federation.detach(game_job(server_is_site=False)), "waiting", expiry)


@pytest.mark.slow
def test_the_operator_sees_each_partys_expiry(processes):
    provision()
    metrics = free_port()
    serving = "--listen", f"127.0.0.1:{processes.port}", "--kit", "kits/server", "--out", "jobs"
    processes.fedsp("server", "federation.yaml", *serving, "--metrics", metrics).says("listening")
    end = Kit("kits/ana").certificate.not_valid_after_utc
    said = command("status", "--server", f"127.0.0.1:{processes.port}", "--kit", "kits/ana")[1]
    assert re.search(f"ana: .*certified until {end:%Y-%m-%d}", said), said
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = direct.open(f"http://127.0.0.1:{metrics}", timeout=10).read()
    assert b'fedsp_certificate_expiry_timestamp_seconds{party="ana"}' in page
