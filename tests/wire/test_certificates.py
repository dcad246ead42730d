"""Certificates that are out of date, and clocks that are wrong."""

import contextlib
from datetime import timedelta
from pathlib import Path

import pytest

from fedsp.core.errors import FedspError
from fedsp.provision.register import Register
from fedsp.server.service import listening
from fedsp.wire import kit
from fedsp.wire.address import Address
from fedsp.wire.diagnose import diagnose
from fedsp.wire.kit import Kit, peer_host_name
from support.kits import dial, provision
from testbed.runs import command


@contextlib.contextmanager
def clock_ahead(days):
    """For fedsp's own checks. TLS goes by the true time, as another machine would."""
    then = kit.now() + timedelta(days=days)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kit, "now", lambda: then)
        yield kit.moment(then)


def kit_made(days_ahead, name, hosts=()):
    with clock_ahead(days_ahead):
        Register(Path("kits")).authority.issue(Path("odd"), name, hosts, days=10)
        return Kit("odd")


@pytest.fixture(autouse=True)
def old_authority(own_folder):
    with clock_ahead(-100):
        provision()


@pytest.mark.parametrize(
    ("days", "fault", "remedy"),
    [
        (800, "its certificate expired on", "the same `fedsp provision` command"),
        (-200, "its CA's certificate is not valid until", "correct the clock"),
        (8000, "its CA's certificate expired on", "a new --out"),
    ],
)
def test_a_partys_own_kit(days, fault, remedy):
    with clock_ahead(days) as clock:
        code, said = dial(1, "--kit", "kits/site-1")
    assert code == 2 and fault in said and f"clock says {clock}" in said and remedy in said


def test_a_warning_comes_30_days_ahead_and_its_step_renews():
    def said():
        return command("client", "--server", "127.0.0.1:1", "--kit", "kits/site-1")[1]

    end = kit.moment(Kit("kits/site-1").certificate.not_valid_after_utc)
    with clock_ahead(725 - 31):
        assert "expires" not in said()
    with clock_ahead(725 - 29):
        assert f"warning: kits/site-1: its certificate expires on {end}; before then, run" in said()
        provision()
        assert "expires" not in said()
    provision()  # which also mends what a clock that ran ahead has issued
    assert Kit("kits/site-1").certificate.not_valid_before_utc < kit.now()


def test_an_expired_ca_issues_nothing():
    with clock_ahead(8000):
        code, said = command("provision", "job.yaml", "--host", "hub", "--out", "kits")
    assert code == 2 and "CA's certificate expired on" in said and "a new --out" in said


@pytest.mark.parametrize(("days", "fault"), [(-20, "expired on"), (20, "is not valid until")])
def test_the_other_partys_kit(days, fault):
    odd, own = kit_made(days, "server", ["127.0.0.1"]), Kit("kits/site-1")
    date = odd.certificate.not_valid_after_utc if days < 0 else odd.certificate.not_valid_before_utc
    named = f"its certificate {fault} {date:%Y-%m-%d}"
    with listening(Address("127.0.0.1", 0), odd, {}) as port:
        code, said = dial(port, "--kit", "kits/site-1")
    assert code == 1 and named in said and "clock says" in said

    odd = kit_made(days, "site-2")
    with (
        listening(Address("127.0.0.1", 0), odd, {}) as port,
        pytest.raises(FedspError, match=named),
    ):
        diagnose(Address("127.0.0.1", port), own, "", peer_host_name("site-2"))
    with pytest.raises(FedspError, match=f"masking key of 'site-2': {named}"):
        own.verify("site-2", odd.certificate_der, b"key", odd.sign(b"key"))


def test_a_kit_that_only_the_servers_clock_finds_out_of_date():
    end = kit_made(-20, "site-1").certificate.not_valid_after_utc
    with listening(Address("127.0.0.1", 0), Kit("kits/server"), {}) as port, clock_ahead(-15):
        code, said = command("status", "--server", f"127.0.0.1:{port}", "--kit", "odd")
    assert code == 1 and f"to {kit.moment(end)}" in said and "clocks at both ends" in said
