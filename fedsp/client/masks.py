"""What sites do with the keys that they share in pairs: masks, and sealed links to neighbours."""

import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fedsp.core.codecs import INTEGER, PACKED, WORDS_AT_ONCE, Codec, codec_of
from fedsp.core.errors import ProtocolError
from fedsp.core.vectors import Vector, Vector32
from fedsp.wire import fedsp_pb2 as pb
from fedsp.wire.frames import RELAYED, WORD

if TYPE_CHECKING:
    from fedsp.client.session import Session
    from fedsp.wire.kit import Kit


# Pairwise masks that cancel in the server's sum. The protocol's `Mask` gives the format.


_ZEROS = memoryview(bytes(8 * WORDS_AT_ONCE))


class Masker:
    """One site's keys for one epoch. They are never stored, so a replay has new ones."""

    def __init__(self, run: str, epoch: int, index: int, kit: "Kit | None") -> None:
        self._run = run
        self._epoch = epoch
        self._index = index
        self._kit = kit
        self._secret = X25519PrivateKey.generate()
        self._pair_secrets: dict[int, bytes] = {}
        self._streams: dict[tuple[int, str], CipherContext] = {}
        self._last_id = epoch

    def offer(self) -> pb.Key:
        public = self._secret.public_key().public_bytes_raw()
        if self._kit is None:
            return pb.Key(public_key=public)
        signature = self._kit.sign(self._statement(self._index, public))
        return pb.Key(public_key=public, certificate=self._kit.certificate_der, signature=signature)

    def accept(self, keys: pb.Keys, first: int) -> None:
        """Take the keys of the sites from position `first` on."""
        names = list(keys.roster)
        fits = len(keys.keys) == len(names) - first and len(set(names)) == len(names)
        if self._pair_secrets or not fits:
            raise ProtocolError("sent masking keys that do not match the roster")
        for index, key in enumerate(keys.keys, first):
            if self._kit is not None:
                statement = self._statement(index, key.public_key)
                self._kit.verify(names[index], key.certificate, statement, key.signature)
            if index != self._index:
                try:
                    shared = self._secret.exchange(
                        X25519PublicKey.from_public_bytes(key.public_key)
                    )
                except ValueError:
                    raise ProtocolError("passed on an invalid masking key") from None
                self._pair_secrets[index] = shared

    def mask(
        self, v: Vector | Vector32, task_id: int, group: Sequence[int], digest: bytes = b""
    ) -> Vector:
        """An empty group stands for all. `digest` is that of the request."""
        others = set(group) - {self._index} if group else self._pair_secrets.keys()
        if not others or not others <= self._pair_secrets.keys():
            raise ProtocolError("asked for a sum that would be this site's own value")
        if task_id <= self._last_id:
            raise ProtocolError("asked for a mask to be used twice")
        self._last_id = task_id
        codec = codec_of(v)
        kind = codec.exact_sum
        streams = [
            (
                np.add if other > self._index else np.subtract,
                self._stream(other, codec, task_id, digest),
            )
            for other in others
        ]
        # Packed words were made to be sent, and so are masked where they lie.
        masked = v.view(INTEGER) if codec is PACKED else np.empty(kind.words * v.size, INTEGER)
        spare = bytearray(
            8 * min(WORDS_AT_ONCE, masked.size) + 16
        )  # a cipher wants room for a block more
        for start in range(0, masked.size, WORDS_AT_ONCE):
            block = masked[start : start + WORDS_AT_ONCE]
            numbers = v[start // kind.words : (start + WORDS_AT_ONCE) // kind.words]
            total = kind(kind.integers(numbers, len(others) + 1))
            zeros = _ZEROS[: block.nbytes]
            mask = np.frombuffer(spare, INTEGER, block.size)
            for sign, stream in streams:
                stream.update_into(zeros, spare)
                total.add(mask, sign)
            block[:] = total.total()
        return masked.view(WORD)

    def link_key(self, other: int) -> bytes:
        """The key for what two neighbours send each other through the server."""
        return HKDF(hashes.SHA256(), 32, None, b"fedsp link 1").derive(self._pair_secrets[other])

    def _stream(self, other: int, codec: Codec, task_id: int, digest: bytes) -> CipherContext:
        """Setting up a cipher costs more than a short mask does, so each pair keeps its own."""
        is_aes = codec.cipher == "aes"
        number = task_id.to_bytes(8, "little")
        # Sites that were asked different things then leave only noise.
        number = hashlib.sha256(self._pair_secrets[other] + number + digest).digest()[:8]
        nonce = number + bytes(8) if is_aes else bytes(8) + number  # the zeros are the counter
        if stream := self._streams.get((other, codec.cipher)):
            stream.reset_nonce(nonce)
            return stream
        purpose = b"fedsp narrow mask 1" if is_aes else b"fedsp mask 1"
        key = HKDF(hashes.SHA256(), 32, None, purpose).derive(self._pair_secrets[other])
        if is_aes:
            stream = Cipher(algorithms.AES(key), modes.CTR(nonce)).encryptor()
        else:
            stream = Cipher(algorithms.ChaCha20(key, nonce), None).encryptor()
        self._streams[other, codec.cipher] = stream
        return stream

    def _statement(self, index: int, public: bytes) -> bytes:
        return f"fedsp key 1\0{self._run}\0{self._epoch}\0{index}\0".encode() + public


# Links to neighbours for a site that opens no port: sealed frames, which the server passes on.


class RelayedPeers:
    """Links to a site's neighbours, as sealed frames that the server passes on."""

    def __init__(self, session: "Session") -> None:
        self._session = session
        self._epoch = 0
        self._index = 0
        self._ciphers: dict[int, AESGCM] = {}
        self._counts = Counter[tuple[int, int]]()  # of frames, by sender and receiver

    def listen(self) -> str:
        return RELAYED

    def arrange(self, epoch: int, index: int, neighbours: Sequence[pb.Neighbour]) -> None:
        # Each set of keys serves one epoch, so that no nonce is ever used twice.
        masker = self._session.outbound.masker
        self._session.outbound.masker = None
        if masker is None:
            raise ProtocolError("sent Start before the keys of the links")
        self._ciphers = {n.index: AESGCM(masker.link_key(n.index)) for n in neighbours}
        self._epoch = epoch
        self._index = index
        self._counts = Counter()

    def connect(self) -> None:
        self._session.linked(self._epoch)

    def send(self, neighbour: int, frames: Sequence[bytes]) -> None:
        for frame in frames:
            content = self._ciphers[neighbour].encrypt(
                self._nonce(self._index, neighbour), frame, b""
            )
            self._session.outbound.relay(
                pb.Sealed(site=neighbour, epoch=self._epoch, content=content)
            )

    def unseal(self, sealed: pb.Sealed) -> None:
        if sealed.epoch != self._epoch:
            return
        try:
            nonce = self._nonce(sealed.site, self._index)
            raw = self._ciphers[sealed.site].decrypt(nonce, sealed.content, b"")
        except (KeyError, InvalidTag):
            self._session.link_broke(self._epoch, "a neighbour's frame was lost or altered")
            return
        self._session.hear(self._epoch, sealed.site, raw)

    def _nonce(self, sender: int, receiver: int) -> bytes:
        self._counts[sender, receiver] += 1
        return sender.to_bytes(4, "little") + self._counts[sender, receiver].to_bytes(8, "little")
