"""Secure aggregation: pairwise masks hide each peer's term of a sum, and cancel in the total.

A term is written in fixed point as one long integer. For every other peer it gains or loses a
ChaCha20 stream keyed by that pair's X25519 secret, so each stream enters the total once with each
sign. There is no way to remove a mask but to add every term: a missing peer leaves noise.
"""

import hashlib
from collections.abc import Callable, Sequence

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from rowmesh_peer.errors import TrustError
from rowmesh_peer.protocol.aggregation.fixed_point import signed_sum
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import ReductionId
from rowmesh_peer.protocol.model.queries import SignedKey
from rowmesh_peer.protocol.model.signer import Signer


class Masks:
    """One peer's keys for one job. A restarted peer has new keys, and so new masks.

    `me` is the peer's index in the job's roster. `signer` signs with its certificate, and checks
    the others' signatures. `entropy(n)` gives n random bytes. `key` is the public key to send out.
    """

    def __init__(self, job: Job, me: int, signer: Signer, entropy: Callable[[int], bytes]) -> None:
        self._job, self._me, self._signer = job, me, signer
        self._private_key = X25519PrivateKey.from_private_bytes(entropy(32))
        key = self._private_key.public_key().public_bytes_raw()
        self.key = SignedKey(
            me, key, signer.certificate, signer.sign(self._signed_statement(me, key))
        )
        self._pair_secrets: dict[int, bytes] | None = None  # by the other peer's index
        self._keys_digest = b""  # a hash of all peers' keys, so that any new key changes every mask
        self._last_reduction = 0  # the number of the latest reduction that was masked

    @property
    def ready(self) -> bool:
        """Whether `agree` has succeeded, so that terms can be masked."""
        return self._pair_secrets is not None

    def agree(self, keys: Sequence[SignedKey]) -> bool:
        """Verify every peer's signed key, and derive a Diffie-Hellman secret with each other peer.

        Return False if the key listed for this peer is not its current one, as after a restart.
        """
        keys = sorted(keys, key=lambda each: each.peer)
        if [each.peer for each in keys] != list(range(len(self._job.peers))):
            raise TrustError("the keys that arrived are not one for each peer of the roster")
        shared = {}
        for each in keys:
            name = self._job.peers[each.peer]
            try:
                statement = self._signed_statement(each.peer, each.key)
                self._signer.verify(name, each.certificate, statement, each.signature)
                shared[each.peer] = self._private_key.exchange(
                    X25519PublicKey.from_public_bytes(each.key)
                )
            except ValueError as error:
                raise TrustError(f"the key that arrived for {name} is refused: {error}") from error
        if keys[self._me].key != self.key.key:
            return False
        del shared[self._me]
        self._pair_secrets = shared
        self._keys_digest = hashlib.sha256(b"".join(each.key for each in keys)).digest()
        return True

    def hide(self, plain: bytes, reduction: ReductionId) -> bytes:
        """Return the encoded term `plain` plus this peer's masks for this reduction (sum).

        Of each pair of peers, the one with the lower index adds their mask and the other subtracts
        it. Reduction numbers must increase, since two terms under one mask would reveal their
        difference.
        """
        assert self._pair_secrets is not None
        if reduction.number <= self._last_reduction:
            raise TrustError("a reduction's masks were asked for twice")
        self._last_reduction = reduction.number
        # `origin` is a random number of the root's, which changes if the root restarts.
        context = f"rowmesh masks v1 {self._job.id} {reduction.number} {reduction.origin}".encode()
        zeros = bytes(len(plain))

        def stream(secret: bytes) -> bytes:
            """Return one pair's mask. Its key serves no other stream, so a fixed nonce is safe."""
            key = HKDF(SHA256(), 32, salt=self._keys_digest, info=context).derive(secret)
            return Cipher(ChaCha20(key, bytes(16)), None).encryptor().update(zeros)

        masks = ((stream(secret), other < self._me) for other, secret in self._pair_secrets.items())
        return signed_sum(plain, masks)

    def _signed_statement(self, peer: int, key: bytes) -> bytes:
        """Return the bytes that a peer signs, which bind its key to its name, job and roster."""
        roster = ",".join(self._job.peers)
        return f"rowmesh key v1 {self._job.id} {roster} {self._job.peers[peer]} ".encode() + key
