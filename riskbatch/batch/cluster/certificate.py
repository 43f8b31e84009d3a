"""The certificate that admits one run to its local cluster, and nobody else."""

import ssl
from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security


def new_security(private_folder: str) -> Security:
    """Credentials for the scheduler, the workers and the client, in a folder that only this user can enter.

    `Security.temporary` takes far longer over its RSA key, and copies it to the shared temporary folder at each use.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "riskbatch")])
    # It ends with its folder, so no step of the clock need be able to void it.
    start, end = datetime(2000, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), start, end)
    pem = serialization.Encoding.PEM
    certificate_file, key_file = Path(private_folder, "certificate.pem"), Path(private_folder, "key.pem")
    certificate_file.write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    key_file.write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    files = {"cert": str(certificate_file), "key": str(key_file)}
    roles = {f"tls_{role}_{part}": file for role in ("client", "scheduler", "worker") for part, file in files.items()}
    # Every field is given, since the machine's TLS settings are for its shared cluster.
    return Security(
        require_encryption=True,
        tls_ca_file=str(certificate_file),
        tls_ciphers=None,
        tls_min_version=ssl.TLSVersion.TLSv1_3,
        tls_max_version=None,
        **roles,
    )
