"""Secure aggregation: pairwise masks hide each peer's term of a sum, and cancel in the total.

A term is written in fixed point as one long integer. For every other peer it gains or loses a
ChaCha20 stream keyed by that pair's X25519 secret, so each stream enters the total once with each
sign. There is no way to remove a mask but to add every term: a missing peer leaves noise.

The masks also depend on the job, and on every question that was asked so far. Otherwise a root
could ask the other peers questions whose answers are 0, and take the total for one peer's term.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from rowmesh_peer.errors import TrustError
from rowmesh_peer.protocol.aggregation.fixed_point import signed_sum
from rowmesh_peer.protocol.model.job import Job
from rowmesh_peer.protocol.model.messages import ReductionId
from rowmesh_peer.protocol.model.queries import KEY_BYTES, Statement
from rowmesh_peer.protocol.model.signer import Signer


class Masks:
    """One peer's keys for one job. A restarted peer has new keys, and so new masks.

    `me` is the peer's index in the job's roster. `signer` signs with its certificate, and checks
    the others' signatures. `entropy(n)` gives n random bytes. `key` is the statement to send out:
    the public key, followed by whatever else the peer has `declared`.
    """

    def __init__(
        self,
        job: Job,
        me: int,
        signer: Signer,
        entropy: Callable[[int], bytes],
        declared: bytes = b"",
    ) -> None:
        self._job, self._me, self._signer = job, me, signer
        self._job_digest = _digest_of(job)
        self._private_key = X25519PrivateKey.from_private_bytes(entropy(KEY_BYTES))
        self.key = self._sign("key", self._private_key.public_key().public_bytes_raw() + declared)
        self._pair_secrets: dict[int, bytes] | None = None  # by the other peer's index
        self._transcript = b""  # a hash of all peers' keys, and then of each question in turn
        self._last_reduction = 0  # the number of the latest reduction that was masked
        self._counts_purpose = ""  # which census this peer's latest counts were for

    def agree(self, keys: Sequence[Statement]) -> list[bytes] | None:
        """Verify every peer's key, and derive a Diffie-Hellman secret with each other peer.

        Return what each peer has declared; or None if the key listed for this peer is not its
        current one, as after a restart.
        """
        stated, shared = self._verified("key", keys), {}
        for peer, data in enumerate(stated):
            try:
                public = X25519PublicKey.from_public_bytes(data[:KEY_BYTES])
                shared[peer] = self._private_key.exchange(public)
            except ValueError as error:
                raise self._refused("key", peer, error) from error
        if stated[self._me] != self.key.data:
            return None
        del shared[self._me]
        self._pair_secrets = shared
        self._transcript = hashlib.sha256(b"".join(data[:KEY_BYTES] for data in stated)).digest()
        return [data[KEY_BYTES:] for data in stated]

    def record(self, question: bytes) -> None:
        """Add a question's digest to the transcript, on which all later masks depend."""
        self._transcript = hashlib.sha256(self._transcript + question).digest()

    def state_counts(self, plain: bytes, reduction: ReductionId) -> Statement:
        """Mask and sign this peer's term of a sum that every peer is to add up for itself."""
        sum_named = f"{self._transcript.hex()} {reduction.number} {reduction.origin}"
        self._counts_purpose = f"count {sum_named}"
        return self._sign(self._counts_purpose, self.hide(plain, reduction))

    def total_counts(self, statements: Sequence[Statement]) -> bytes:
        """Add up every peer's term of the sum that `state_counts` has last answered."""
        first, *others = self._verified(self._counts_purpose, statements)
        if any(len(each) != len(first) for each in others):
            raise TrustError("the counts that arrived differ in length")
        return signed_sum(first, ((each, False) for each in others))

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
        context = f"rowmesh masks v2 {self._job.id} {reduction.number} {reduction.origin}".encode()
        zeros = bytes(len(plain))

        def stream(secret: bytes) -> bytes:
            """Return one pair's mask. Its key serves no other stream, so a fixed nonce is safe."""
            key = HKDF(SHA256(), 32, salt=self._transcript, info=context).derive(secret)
            return Cipher(ChaCha20(key, bytes(16)), None).encryptor().update(zeros)

        masks = ((stream(secret), other < self._me) for other, secret in self._pair_secrets.items())
        return signed_sum(plain, masks)

    def _sign(self, purpose: str, data: bytes) -> Statement:
        signature = self._signer.sign(self._signed_bytes(purpose, self._me, data))
        return Statement(self._me, data, self._signer.certificate, signature)

    def _verified(self, purpose: str, statements: Sequence[Statement]) -> list[bytes]:
        """Each peer's data in the roster's order, if each has signed its own for this purpose."""
        statements, what = sorted(statements, key=lambda each: each.peer), purpose.split()[0]
        if [each.peer for each in statements] != list(range(len(self._job.peers))):
            raise TrustError(f"the {what}s that arrived are not one for each peer of the roster")
        for each in statements:
            name, signed = (
                self._job.peers[each.peer],
                self._signed_bytes(purpose, each.peer, each.data),
            )
            try:
                self._signer.verify(name, each.certificate, signed, each.signature)
            except ValueError as error:
                raise self._refused(what, each.peer, error) from error
        return [each.data for each in statements]

    def _refused(self, what: str, peer: int, cause: Exception) -> TrustError:
        name = self._job.peers[peer]
        return TrustError(f"the {what} that arrived for {name} is refused: {cause}")

    def _signed_bytes(self, purpose: str, peer: int, data: bytes) -> bytes:
        """What a peer signs, which binds its data to its name, to the job and to one purpose."""
        return f"rowmesh v2 {self._job_digest} {self._job.peers[peer]} {purpose}:".encode() + data


def _digest_of(job: Job) -> str:
    """A hash of all that decides which rows and columns a peer uses, and who gets the totals.

    An analyst could sign a different job for each peer. Their keys then fail each other's checks.
    """
    model = job.study and asdict(job.study) | {"missing": None}  # which is not sent to peers
    terms = job.id, job.peers, job.root, job.columns, job.paired, job.names, model
    return hashlib.sha256(json.dumps([*terms, job.real, job.matrix_free]).encode()).hexdigest()
