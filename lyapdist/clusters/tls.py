"""The keys with which a Dask cluster's processes know each other.

Whoever can connect to a Dask scheduler or worker can run code as its user. With TLS, each side of
a connection must show a certificate that the CA has signed.
"""

import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from distributed import Security

from lyapdist.errors import LyapdistError


def read_security(ca_file: Path | None, cert: Path | None, key: Path | None) -> Security:
    """Make one identity for the scheduler, the workers and the client from PEM files."""
    ca, own, secret = (one and str(one.expanduser().absolute()) for one in (ca_file, cert, key))
    fix = "Give the CA file, the certificate and its key, in PEM format."
    if not ca or not own:
        raise LyapdistError(f"A TLS file is missing. {fix}")
    try:
        ssl.create_default_context(cafile=ca).load_cert_chain(own, secret)
    except OSError as error:
        raise LyapdistError(f"The TLS files cannot be used ({error!r}). {fix}") from error
    roles = ("client", "scheduler", "worker")
    identity: dict[str, Any] = {f"tls_{role}_cert": own for role in roles}
    identity |= {f"tls_{role}_key": secret for role in roles}
    return Security(require_encryption=True, tls_ca_file=ca, **identity)


def new_security(folder: Path) -> Security:
    """Write a new key and its self-signed certificate into a private `folder`.

    Unlike that of `Security.temporary`, it is valid on a node whose clock is behind.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "lyapdist")])
    now = datetime.now(UTC)
    valid = now - timedelta(days=1), now + timedelta(days=365)
    unsigned = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), *valid
    )
    path = folder / "key.pem"
    path.touch(0o600, exist_ok=False)
    if path.stat().st_mode & 0o077:
        raise LyapdistError(
            f"The disk of {folder} cannot keep a key private. Set TMPDIR, or a profile's "
            "log_directory, to a folder on a disk with Unix permissions."
        )
    path.write_bytes(
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        + unsigned.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM)
    )
    return read_security(path, path, path)
