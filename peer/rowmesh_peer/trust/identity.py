"""A member's own certificate and key, and its judgement of other members' certificates."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Self

from rowmesh_peer.errors import TrustError
from rowmesh_peer.trust import certificates, chains, keys
from rowmesh_peer.trust.certificates import Chain
from rowmesh_peer.trust.cluster import ClusterFile

# Eight certificates with the largest usual keys take a third of this.
MAX_CERTIFICATE_BYTES = 64 << 10


@dataclass(frozen=True, eq=False)
class Identity:
    """What a peer or an analyst holds. The files are read once, by `load`."""

    name: str
    cluster: ClusterFile = field(repr=False)
    chain: Chain = field(repr=False)
    key: keys.PrivateKey = field(repr=False)
    authorities: Chain = field(repr=False)
    path: Chain = field(repr=False)  # from its certificate to the authority that it rests on

    @classmethod
    def load(cls, cluster: ClusterFile, name: str, *, check_pin: bool = True) -> Self:
        """Read ca.pem, NAME.pem and NAME.key, and refuse here what the others would refuse.

        A TLS handshake that fails tells the refused side nothing, so this is where it learns why.
        """
        host = cluster.host(name)
        pem, key_file = cluster.certs / f"{name}.pem", cluster.certs / f"{name}.key"
        authorities = certificates.read_certificates(
            cluster.certs / "ca.pem", "copy it from whoever ran `rowmesh init`"
        )
        chain = certificates.read_certificates(
            pem, "copy it from whoever ran `rowmesh init` or `rowmesh sign`"
        )
        key = keys.read_key(
            key_file, "copy it from whoever ran `rowmesh init`, or make one with `rowmesh key`"
        )
        what = f"the certificate {pem}"
        path = chains.check_chain(chain, authorities, what)
        certificates.check_name(chain[0], name, what)
        if chain[0].public_key() != key.public_key():
            raise TrustError(
                f"key mismatch: {what} is not for the key {key_file}; "
                "have the request that `rowmesh key` writes signed"
            )
        certificates.check_use(chain[0], host, what)
        if check_pin:
            certificates.check_pin(chain[0], cluster, name, what)
        return cls(name, cluster, chain, key, authorities, path)

    @property
    def certificate(self) -> bytes:
        """The holder's certificate and its intermediates, as PEM."""
        return certificates.certificate_pem(*self.chain)

    @property
    def fingerprint(self) -> str:
        return certificates.fingerprint(self.chain[0])

    @property
    def expires(self) -> datetime:
        """When the certificate stops working: at its own end, or at an issuer's."""
        return min(each.not_valid_after_utc for each in self.path)

    def sign(self, data: bytes) -> bytes:
        return keys.sign(self.key, data)

    def verify(self, name: str, certificate: bytes, data: bytes, signature: bytes) -> None:
        """Raise TrustError unless `certificate` is `name`'s and its key signed `data`."""
        what = f"the certificate of {name}"
        chain = self.accept(name, certificate, what)
        if not keys.is_signed(keys.supported(chain[0].public_key(), what), data, signature):
            raise TrustError(
                f"the signature of {name} does not match: the data was changed on the way, "
                "or signed with another key"
            )

    def accept(self, name: str, certificate: bytes, what: str) -> Chain:
        """Check a PEM chain's authority, dates, name and pin, and return it parsed."""
        if not self.cluster.is_member(name):
            raise TrustError(f"{name[:80]!r} is not a member of {self.cluster.path}")
        if len(certificate) > MAX_CERTIFICATE_BYTES:
            raise TrustError(f"{what} is unusable: it is over {MAX_CERTIFICATE_BYTES >> 10} KiB")
        chain = certificates.parse_certificates(certificate, what)
        chains.check_chain(chain, self.authorities, what)
        certificates.check_name(chain[0], name, what)
        certificates.check_pin(chain[0], self.cluster, name, what)
        keys.supported(chain[0].public_key(), what)
        return chain
