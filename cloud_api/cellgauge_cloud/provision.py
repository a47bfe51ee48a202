"""The secrets that the servers need before any of them starts: passwords, and the certificate for a public host."""

import ipaddress
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cellgauge.errors import CellgaugeError
from cellgauge.files import write_whole
from cellgauge_service.logins import secret_in

SERVERS = ("postgres", "redis", "grafana")
VALID_FROM = datetime(2000, 1, 1, tzinfo=UTC)
"""The start of a certificate's validity. It is early, since a board with no clock battery boots in the past."""
VALID_FOR = timedelta(days=25 * 365)
"""A certificate's life. It is long, since nothing renews a certificate on a running system."""
_HOST_NAME = re.compile(r"(?=.{1,253}$)[a-z0-9]([a-z0-9-]*[a-z0-9])?(\.[a-z0-9]([a-z0-9-]*[a-z0-9])?)*", re.IGNORECASE)
_UNUSED = [
    "content_commitment",
    "key_encipherment",
    "data_encipherment",
    "key_agreement",
    "encipher_only",
    "decipher_only",
]
_PEM = serialization.Encoding.PEM


def provision(folder: Path, public_hosts: str) -> None:
    """Make any missing password, and a certificate for the comma-separated `public_hosts`.

    The servers' files are readable by all, because each server has its own user. So restrict access to `folder`.
    """
    names = [_name(host.strip()) for host in public_hosts.split(",") if host.strip()]
    for server in SERVERS:
        secret_in(path := folder / server / "password")
        path.chmod(0o644)
    if names:
        _certify(folder, names)


def _name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not _HOST_NAME.fullmatch(host):
            raise CellgaugeError(
                f"The public host {host[:99]!r} must be a name or an address with no port, such as cells.example.org."
            ) from None
        return x509.DNSName(host)


def _certify(folder: Path, names: list[x509.GeneralName]) -> None:
    """The authority stays when the names change, so the packs' copies of its certificate still hold."""
    authority, served = folder / "authority/authority.pem", folder / "tls/server.pem"
    try:
        if is_new := not authority.exists():
            write_whole(authority, _issue(None, []))
            authority.chmod(0o600)
        issuer = authority.read_bytes()
        write_whole(folder / "tls/ca.crt", x509.load_pem_x509_certificate(issuer).public_bytes(_PEM))
        if is_new or not served.exists() or _names_in(served.read_bytes()) != names:
            write_whole(served, _issue(issuer, names))
    except (OSError, ValueError) as error:
        raise CellgaugeError(f"{folder}: no certificate could be made: {error}") from None


def _names_in(pem: bytes) -> list[x509.GeneralName]:
    extensions = x509.load_pem_x509_certificate(pem).extensions
    return list(extensions.get_extension_for_class(x509.SubjectAlternativeName).value)


def _issue(issuer: bytes | None, names: list[x509.GeneralName]) -> bytes:
    """A certificate and its key. With no issuer, it is an authority's."""
    key, is_authority = ec.generate_private_key(ec.SECP256R1()), issuer is None
    signer = serialization.load_pem_private_key(issuer, None) if issuer else key
    assert isinstance(signer, ec.EllipticCurvePrivateKey)
    subject = x509.Name(
        [x509.NameAttribute(NameOID.COMMON_NAME, "cellgauge authority" if is_authority else "cellgauge")]
    )
    uses = {"digital_signature": True, "key_cert_sign": is_authority, "crl_sign": is_authority}
    certificate = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(x509.load_pem_x509_certificate(issuer).subject if issuer else subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(VALID_FROM)
        .not_valid_after(datetime.now(UTC) + VALID_FOR)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), critical=True)
        .add_extension(x509.KeyUsage(**dict.fromkeys(_UNUSED, False), **uses), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
    )
    if names:
        certificate = certificate.add_extension(x509.SubjectAlternativeName(names), critical=False)
        certificate = certificate.add_extension(
            x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False
        )
    private = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.sign(signer, hashes.SHA256()).public_bytes(_PEM) + private
