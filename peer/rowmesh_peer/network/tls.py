"""Mutual TLS in which each side knows exactly which member the other is.

A dialler gives gRPC the one certificate that it expects as its only trust anchor. gRPC's Python
client cannot see a server's certificate, and would take any from the authority for the same
host. So `channel_credentials` first fetches the certificate with half a handshake of its own and
checks it. The fetch needs no trust: gRPC's handshake then succeeds only with the holder of that
certificate's key. Nothing further has to be proved inside a call.

A server lets gRPC check the caller's chain, and checks the name and the pin in `caller_name`.
"""

import asyncio
import functools
import ssl
from typing import Any

import grpc
from cryptography import x509

from rowmesh_peer.errors import TrustError
from rowmesh_peer.network.addresses import CONNECT_SECONDS
from rowmesh_peer.trust import certificates, chains, keys
from rowmesh_peer.trust.cluster import split_address
from rowmesh_peer.trust.identity import MAX_CERTIFICATE_BYTES, Identity

# The first byte of a TLS server's answer: an alert or a handshake record.
_TLS_RECORDS = (21, 22)


def server_credentials(identity: Identity) -> grpc.ServerCredentials:
    """Admit holders of the authority's certificates. Every call must still ask `caller_name`."""
    return grpc.ssl_server_credentials(
        [(keys.key_pem(identity.key), identity.certificate)],
        root_certificates=certificates.certificate_pem(*identity.authorities),
        require_client_auth=True,
    )


def caller_name(identity: Identity, context: "grpc.aio.ServicerContext[Any, Any]") -> str:
    """The member that makes this call: a peer, an analyst, or ORCHESTRATOR."""
    pems = list(context.auth_context().get("x509_pem_cert", ()))
    if not pems:
        raise TrustError("the caller's certificate is missing")
    name, certificate = _read_caller(pems[0])
    if not identity.cluster.is_member(name):
        raise TrustError(
            f"the caller's certificate is misnamed: {name!r} is not a member of this cluster"
        )
    what = f"the certificate of {name}"
    # A connection can outlive the certificate with which it was opened.
    certificates.check_dates(certificate, what)
    certificates.check_pin(certificate, identity.cluster, name, what)
    return name


@functools.lru_cache(maxsize=1024)
def _read_caller(pem: bytes) -> tuple[str, x509.Certificate]:
    certificate = certificates.parse_certificates(pem, "the caller's certificate")[0]
    keys.supported(certificate.public_key(), "the caller's certificate")
    return certificates.common_name(certificate.subject), certificate


async def channel_credentials(
    identity: Identity, name: str, ip: str, timeout: float = CONNECT_SECONDS
) -> grpc.ChannelCredentials:
    """Credentials with which a channel reaches the peer `name`, at `ip`, and nobody else.

    Raises TrustError if a certificate is refused, and OSError (TimeoutError is one) if the peer
    cannot be reached. They hold for the peer's present certificate only, so after a channel
    fails, ask again: that follows a renewal, and gives the reason for a refusal.
    """
    address = identity.cluster.peer(name).address
    own = f"this host's certificate, of {identity.name},"
    certificates.check_dates(identity.chain[0], own)
    for issuer in identity.path[1:]:
        certificates.check_dates(issuer, f"an issuer of {own}")
    chains.check_dialler(identity.path, own)
    host, port = split_address(address)
    who = f"{name} at {address}"
    try:
        async with asyncio.timeout(timeout):
            pem = await _fetch_chain(host, ip, port, who)
    except TimeoutError:
        raise TimeoutError(f"{who} did not answer within {timeout:g} s") from None
    what = f"the certificate of {who}"
    leaf = identity.accept(name, pem, what)[0]
    certificates.check_use(leaf, host, what)
    return grpc.ssl_channel_credentials(
        root_certificates=certificates.certificate_pem(leaf),
        private_key=keys.key_pem(identity.key),
        certificate_chain=identity.certificate,
    )


@functools.cache
def _fetching_context() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    context.set_alpn_protocols(["h2"])
    # The chain is checked afterwards, where a refusal can be explained.
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    return context


async def _fetch_chain(host: str, ip: str, port: int, who: str) -> bytes:
    """The certificates that a server presents, as PEM.

    In TLS 1.3 they arrive before the client's last message. That message is never sent, so the
    server has no missing client certificate to log, and learns nothing of who asked.
    """
    incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
    session = _fetching_context().wrap_bio(incoming, outgoing, server_hostname=host)
    reader, writer = await asyncio.open_connection(ip, port)
    try:
        received = 0
        while not _has_shaken_hands(session, who):
            writer.write(outgoing.read())
            data = await reader.read(MAX_CERTIFICATE_BYTES)
            if not data:
                raise ConnectionResetError("it closed the connection during the handshake")
            if received == 0 and data[0] not in _TLS_RECORDS:
                raise TrustError(
                    f"{who} speaks plaintext, not TLS: it runs with --insecure, or is not a peer"
                )
            received += len(data)
            if received > 2 * MAX_CERTIFICATE_BYTES:
                raise TrustError(f"{who} sent a TLS handshake that is too long")
            incoming.write(data)
    finally:
        writer.close()
    return _presented_chain(session)


def _has_shaken_hands(session: ssl.SSLObject, who: str) -> bool:
    try:
        session.do_handshake()
    except ssl.SSLWantReadError:
        return False
    except ssl.SSLError as error:
        raise TrustError(
            f"{who} failed the TLS 1.3 handshake ({error.reason}): is it a rowmesh peer?"
        ) from None
    return True


def _presented_chain(session: Any) -> bytes:
    if hasattr(session, "get_unverified_chain"):
        return "".join(map(ssl.DER_cert_to_PEM_cert, session.get_unverified_chain())).encode()
    # Before Python 3.13 the method is there, but private.
    return "".join(each.public_bytes() for each in session._sslobj.get_unverified_chain()).encode()
