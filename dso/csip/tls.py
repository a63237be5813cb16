"""Mutual TLS, and a client's identity in it."""

import ssl
from hashlib import sha256
from pathlib import Path

from feederflex_base import InputError
from feederflex_base.text import read_bytes

CIPHERS = "ECDHE-ECDSA-AES128-CCM8:ECDHE+AESGCM:@SECLEVEL=0"
"""IEEE 2030.5 demands the first, whose short tag OpenSSL admits only at level 0."""


def lfdi_of(certificate: bytes) -> str:
    """Of a certificate in DER."""
    return sha256(certificate).hexdigest()[:40].upper()


def server_context(cert_file: Path, key_file: Path, client_ca_file: Path) -> ssl.SSLContext:
    for path in cert_file, key_file, client_ca_file:
        read_bytes(path)  # OpenSSL would not say which is missing

    def no_password() -> str:
        raise InputError(f"{key_file} has a password. Take it off with `openssl pkey`.")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION  # a connection keeps its first certificate
    context.verify_mode = ssl.CERT_REQUIRED
    context.set_ciphers(CIPHERS)
    try:
        context.load_cert_chain(cert_file, key_file, no_password)
    except ssl.SSLError as error:
        raise InputError(
            f"{cert_file} and {key_file} are not a certificate and its key in PEM "
            f"({error.reason or 'unreadable'}). `feederflex certificates` makes a pair for tests."
        ) from None
    try:
        context.load_verify_locations(client_ca_file)
    except ssl.SSLError:
        raise InputError(
            f"{client_ca_file} holds no certificate in PEM. Name that of the authority which has "
            "signed the clients'."
        ) from None
    return context
