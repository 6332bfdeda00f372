"""Private keys, and signatures made with them."""

from pathlib import Path

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from rowmesh_peer.errors import InputError, TrustError
from rowmesh_peer.trust.text import read_text

PrivateKey = ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey
PublicKey = ec.EllipticCurvePublicKey | rsa.RSAPublicKey

# The same key signs TLS handshakes; the prefix keeps either signature from passing as the other.
_PREFIX = b"rowmesh signature 1\0"
_PSS = padding.PSS(padding.MGF1(hashes.SHA256()), padding.PSS.DIGEST_LENGTH)


def read_pem(path: Path, what: str, remedy: str) -> bytes:
    """The text of a certificate, key or request."""
    try:
        path.stat()
        return read_text(path, what).encode()
    except FileNotFoundError:
        raise TrustError(f"{what} {path} is missing: {remedy}") from None
    except OSError as error:
        raise TrustError(f"{what} {path} is unreadable: {error.strerror}") from error
    except InputError as error:
        reason = getattr(error.__cause__, "strerror", "it is not in PEM form")
        raise TrustError(f"{what} {path} is unreadable: {reason}") from error


def read_key(path: Path, remedy: str) -> PrivateKey:
    """The private key in a PEM file; `remedy` says what to do if there is no such file."""
    data = read_pem(path, "the key", remedy)
    try:
        key = serialization.load_pem_private_key(data, password=None)
    except TypeError:
        raise TrustError(
            f"the key {path} is unreadable: it has a passphrase, which `openssl pkey` removes"
        ) from None
    except (ValueError, UnsupportedAlgorithm):
        raise TrustError(f"the key {path} is unreadable: it holds no PEM private key") from None
    supported(key.public_key(), f"the key {path}")
    assert isinstance(key, PrivateKey)
    return key


def supported(key: object, what: str) -> PublicKey:
    """The public key, if it is strong enough and of a kind that gRPC's TLS can use."""
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= 2048:
        return key
    if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in ("secp256r1", "secp384r1"):
        return key
    raise TrustError(f"{what} is unusable: keys must be P-256, P-384, or RSA of 2048 bits or more")


def key_pem(key: PrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def sign(key: PrivateKey, data: bytes) -> bytes:
    if isinstance(key, rsa.RSAPrivateKey):
        return key.sign(_PREFIX + data, _PSS, hashes.SHA256())
    return key.sign(_PREFIX + data, ec.ECDSA(hashes.SHA256()))


def is_signed(key: PublicKey, data: bytes, signature: bytes) -> bool:
    try:
        if isinstance(key, rsa.RSAPublicKey):
            key.verify(signature, _PREFIX + data, _PSS, hashes.SHA256())
        else:
            key.verify(signature, _PREFIX + data, ec.ECDSA(hashes.SHA256()))
    except InvalidSignature:
        return False
    return True
