import hashlib
from fractions import Fraction

import numpy as np
import pytest
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from hypothesis import given
from hypothesis import strategies as st

import fedsp
from fedsp.client.masks import Masker
from fedsp.core.codecs import INTEGER, WORDS_AT_ONCE, OneWordSum, ThreeWordSum
from fedsp.core.errors import DivergenceError, ProtocolError
from fedsp.core.method import Context
from fedsp.job.catalog import METHODS
from fedsp.published.svogs.method import draw_sites
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.kit import Authority, Kit
from support import Wiretap, save_table
from testbed.runs import flat, game_job, games, run
from testbed.site_oracles import BLOCKS, Game, pooled_solution


def as_numbers(data):
    return ThreeWordSum(np.frombuffer(data, INTEGER)).floats()


def added(kind, values):
    first, *others = (kind.integers(value, len(values)) for value in values[:, None])
    total = kind(first)
    for words in others:
        total.add(words)
    return total.floats()[0]


@given(st.lists(st.floats(-1e25, 1e25), min_size=1, max_size=30))
def test_sums_are_exact(values):
    exact = Fraction(sum(int(Fraction(v) * 2**96) for v in values), 2**96)
    assert added(ThreeWordSum, np.array(values)) == pytest.approx(float(exact), rel=1e-15, abs=0)


@given(st.lists(st.floats(-(2.0**21), 2.0**21, width=32), min_size=1, max_size=30))
def test_narrow_sums_are_exact(values):
    exact = Fraction(sum(round(Fraction(v) * 2**36) for v in values), 2**36)
    assert added(OneWordSum, np.float32(values)) == float(exact)


@pytest.mark.parametrize("value", [2.0**84, -1e30, np.inf, np.nan])
def test_overflow_is_never_silent(value):
    with pytest.raises(DivergenceError, match="range of masked sums"):
        ThreeWordSum.integers(np.array([value]), 2)
    with pytest.raises(DivergenceError, match="range of masked sums"):
        OneWordSum.integers(np.float32([value]), 2)


@pytest.mark.parametrize("terms", [2, 3, 1000])
def test_the_narrow_range_leaves_room_for_every_term(terms):
    edge = np.full(terms, -(2**26) / terms, np.float32)
    assert added(OneWordSum, 0.999 * edge) == pytest.approx(-0.999 * 2**26)
    with pytest.raises(DivergenceError, match="the range of masked sums"):
        added(OneWordSum, 1.001 * edge)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_masked_reply_is_what_the_protocol_says(dtype):
    """The text of `Mask`, in Python's own integers."""
    is_wide, random = dtype == np.float64, np.random.default_rng(0)
    width, size = 24 if is_wide else 8, WORDS_AT_ONCE + 5
    v = random.normal(size=size) * 10 ** random.uniform(-32, 24 if is_wide else 6, size)
    v = np.append(v, [0, -1, 2.0**-32, -(2.0**-32), -(2.0**-96)]).astype(dtype)
    sites = [Masker("f", 1, k, None) for k in range(4)]
    keys = [site.offer() for site in sites]
    sites[2].accept(pb.Keys(roster="abcd", keys=keys), 0)

    def integers(data):
        return [int.from_bytes(data[k : k + width], "little") for k in range(0, len(data), width)]

    def stream(other, number):
        public = X25519PublicKey.from_public_bytes(keys[2].public_key)
        info = b"fedsp mask 1" if is_wide else b"fedsp narrow mask 1"
        secret = sites[other]._secret.exchange(public)
        key = HKDF(hashes.SHA256(), 32, None, info).derive(secret)
        number = hashlib.sha256(secret + number + b"digest").digest()[:8]
        cipher = Cipher(algorithms.AES(key), modes.CTR(number + bytes(8)))
        if is_wide:
            cipher = Cipher(algorithms.ChaCha20(key, bytes(8) + number), None)
        return integers(cipher.encryptor().update(bytes(width * v.size)))

    plain = [int(x * 2**96) if is_wide else round(x * 2**36) for x in map(Fraction, v.tolist())]
    for task_id in (2**60, 2**60 + 1):
        masks = [stream(other, task_id.to_bytes(8, "little")) for other in (0, 1, 3)]
        wanted = [(x - a - b + d) % 256**width for x, a, b, d in zip(plain, *masks, strict=True)]
        assert integers(sites[2].mask(v, task_id, [], b"digest").tobytes()) == wanted


@pytest.mark.parametrize("method", [m for m in METHODS["data"] if not m.startswith("local")])
def test_a_masked_run_reaches_the_pooled_answer(method):
    result = fedsp.solve(games(4), BLOCKS, method=method, tolerance=1e-9, secure_aggregation=True)
    assert result.status == "converged"
    np.testing.assert_allclose(flat(result), pooled_solution(4), atol=1e-8)


def test_no_single_reply_is_correlated_with_its_sites_vector(monkeypatch):
    tap, offsets = Wiretap(monkeypatch), np.random.default_rng(0).standard_normal((3, 4000))
    job = game_job({"name": "gda", "step": 0.5}, server_is_site=False, secure_aggregation=True)
    job["problem"] = {"name": "custom", "blocks": {"x": {"size": 4000}}}
    run(job, oracles=[lambda z, offset=offset: z + offset for offset in offsets])
    points = {frame.id: np.frombuffer(data) for _, frame, data, _ in tap.tasks}
    last = {}
    for site, frame, data, _ in tap.replies:
        truth, seen = points[frame.id] + offsets[int(site[-1]) - 1], as_numbers(data)
        assert abs(np.corrcoef(truth, seen)[0, 1]) < 0.09  # 5.7 standard deviations
        assert abs(np.corrcoef(last.get(site, truth), seen)[0, 1]) < 0.09  # a mask is used once
        last[site] = seen
    assert len(tap.replies) > 50


def test_a_replay_uses_new_masks(monkeypatch):
    tap = Wiretap(monkeypatch)
    for rounds in (1, 2):  # the first run stops inside its start, so the second repeats it
        job = game_job(
            "svogs", secure_aggregation=True, server_is_site=False, stop={"max_rounds": rounds}
        )
        run(job, oracles=games(), out="out")
    points = [bytes(data) for site, _, data, _ in tap.tasks if site == "site-1"]
    assert points[0] == points[1]
    assert len({bytes(data) for _, _, data, _ in tap.replies}) == len(tap.replies)


def test_column_statistics_are_masked(monkeypatch):
    tap, features = Wiretap(monkeypatch), np.random.default_rng(0).normal(50, 5, (30, 2))
    job = {
        "problem": {"name": "worst-site", "loss": "squared"},
        "sites": 3,
        "server_is_site": False,
    }
    job["data"], data = {"standardize": True}, save_table("rows.csv", features, features[:, 0])
    masked = run(job | {"secure_aggregation": True}, data)
    asked = {frame.id for _, frame, _, _ in tap.tasks if frame.task.HasField("summarise")}
    seen = [as_numbers(data) for _, frame, data, _ in tap.replies if frame.id in asked]
    assert len(seen) == 9 and np.abs(np.concatenate(seen)).min() > 1e12
    np.testing.assert_allclose(flat(masked), flat(run(job, data)), atol=1e-4)


def test_a_sampled_group_never_has_one_masked_site(monkeypatch):
    tap = Wiretap(monkeypatch)
    fedsp.solve(games(), BLOCKS, method={"name": "svogs", "batch": 2}, secure_aggregation=True)
    groups = [frame.task.mask.group for _, frame, _, _ in tap.tasks]
    assert any(groups) and all(len(group) != 1 for group in groups)


@pytest.mark.parametrize(
    ("job", "reason"),
    [
        (game_job(sites=2), "one site's own value"),
        (game_job({"name": "svogs", "batch": 1}), "one site's own value"),
        (game_job(graph="ring"), "has none"),
    ],
)
def test_jobs_that_masks_cannot_protect_are_refused(job, reason):
    with pytest.raises(fedsp.InputError, match=reason):
        run(job | {"secure_aggregation": True}, oracles=games())


@pytest.fixture
def maskers(tmp_path):
    authority = Authority.create()
    for name in "abc":
        authority.issue(tmp_path / name, name)
    return [Masker("f", 1, k, Kit(tmp_path / name)) for k, name in enumerate("abc")]


def test_a_site_refuses_a_lone_group_and_a_repeated_mask(maskers):
    maskers[0].accept(pb.Keys(roster="abc", keys=[m.offer() for m in maskers]), 0)
    with pytest.raises(ProtocolError, match="own value"):
        maskers[0].mask(np.ones(2), 2, [0])
    maskers[0].mask(np.ones(2), 2, [0, 1])
    with pytest.raises(ProtocolError, match="twice"):
        maskers[0].mask(np.ones(2), 2, [0, 1])


def test_a_site_refuses_a_key_that_its_owner_did_not_sign(maskers):
    keys = [masker.offer() for masker in maskers]
    keys[2].public_key = Masker("f", 1, 2, None).offer().public_key
    with pytest.raises(ProtocolError, match="'c' did not sign"):
        maskers[0].accept(pb.Keys(roster="abc", keys=keys), 0)


@pytest.mark.parametrize("own", [None, Game(1)])
def test_redrawn_groups_leave_svogs_unbiased(own):
    weights, random = np.array([0.2, 0.7, 0.05, 0.05]), np.random.default_rng(0)
    context, total = Context(None, weights, own=own, masked=True), np.zeros(4)
    for _ in range(5000):
        shares = draw_sites(context, random, 2)
        total[list(shares)] += list(shares.values())
    np.testing.assert_allclose(total[1:] / 5000, weights[1:], rtol=0.07)
