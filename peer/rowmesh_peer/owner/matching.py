"""Finding the column names that owners share, when some of them show no others.

The orchestrator draws a *salt* for each job. An owner gives a *tag* for each of its names, which is
a hash under that salt, so equal tags mean equal names. To read a shared name takes two owners who
have it: one gives it *sealed*, and another gives the key. No owner gives the key to its own seals,
and only one who knows a name can make that key. Whoever can guess a name can test the guess.
"""

import hashlib
import hmac
from collections.abc import Iterable, Sequence

from rowmesh_peer.errors import WireError
from rowmesh_peer.files.common.names import folded

SALT_BYTES, KEY_BYTES = 16, 32
# A tag begins with a hash of the name without case and spaces, so that near misses can be found.
FOLDED_BYTES, TAG_BYTES = 8, 12
# A sealed name is padded to a multiple of this, which hides its length.
_PADDED_BYTES = 64
_NONCE = bytes(12)  # each key seals only the one name that it is made from


def _hash(salt: bytes, purpose: str, text: str) -> bytes:
    return hmac.digest(salt, f"{purpose}\0{text}".encode(errors="surrogatepass"), "sha256")


def tag_of(salt: bytes, name: str) -> bytes:
    exact = _hash(salt, "name", name)[FOLDED_BYTES:TAG_BYTES]
    return _hash(salt, "folded", folded(name))[:FOLDED_BYTES] + exact


def key_of(salt: bytes, name: str, sealer: str) -> bytes:
    """The key with which the peer named `sealer` seals this name."""
    return _hash(salt, f"key of {sealer}", name)


def pieces(data: bytes, size: int) -> list[bytes]:
    """Cut up tags or keys that were sent end to end."""
    if len(data) % size:
        raise WireError("a list of tags or keys is cut short")
    return [data[start : start + size] for start in range(0, len(data), size)]


def seal(name: str, key: bytes) -> bytes:
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

    text = name.encode(errors="surrogatepass") + b"\x01"
    return ChaCha20Poly1305(key).encrypt(_NONCE, text + bytes(-len(text) % _PADDED_BYTES), None)


def unseal(sealed: bytes, key: bytes) -> str:
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

    try:
        text = ChaCha20Poly1305(key).decrypt(_NONCE, sealed, None)
        return text.rstrip(b"\0")[:-1].decode(errors="surrogatepass")
    except (InvalidTag, ValueError):
        raise WireError("two owners gave the same tag for different names") from None


def receipt(salt: bytes, names: Iterable[str]) -> bytes:
    """The salt and a hash of all these names, by which an owner can tell if they have changed."""
    return salt + hashlib.sha256(salt + repr(sorted(names)).encode()).digest()[:SALT_BYTES]


class Tagged:
    """The `names` of the peer `me`, under one salt."""

    def __init__(self, names: Sequence[str], salt: bytes, me: str) -> None:
        if len(salt) != SALT_BYTES:
            raise WireError("the salt for the names has the wrong length")
        self._names, self._salt, self._me = {tag_of(salt, each): each for each in names}, salt, me

    @property
    def tags(self) -> bytes:
        """All the tags, in an order that tells nothing of the file's."""
        return b"".join(sorted(self._names))

    def sealed(self, tags: bytes) -> list[bytes]:
        return [seal(name, key_of(self._salt, name, self._me)) for name in self._named(tags)]

    def keys(self, tags: bytes, sealer: str) -> bytes:
        if sealer == self._me:
            raise WireError("it gives no key to its own sealed names")
        return b"".join(key_of(self._salt, name, sealer) for name in self._named(tags))

    def _named(self, tags: bytes) -> list[str]:
        try:
            return [self._names[tag] for tag in pieces(tags, TAG_BYTES)]
        except KeyError:
            raise WireError("its columns have changed since they were matched: try again") from None
