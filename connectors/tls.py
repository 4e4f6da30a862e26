"""A client's side of TLS is set up from a section of the settings."""

import ssl

from modewatch.connectors.secrets import pem_path, read_secret
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.section import Section


def make_tls_context(settings: Section, section: str) -> ssl.SSLContext:
    """The server's certificate and name are always checked."""
    at_fault = "ca_file"
    try:
        context = ssl.create_default_context(cafile=pem_path(settings, "ca_file", section))
        if certificate := pem_path(settings, "certificate_file", section):
            at_fault = "certificate_file, key_file or key_password"
            # With no password at all, OpenSSL would ask for one on the terminal.
            password = read_secret(settings, "key_password", section) or ""
            context.load_cert_chain(certificate, pem_path(settings, "key_file", section), password)
    except ssl.SSLError as error:
        raise InputError(f"{section}.{at_fault} cannot be used: {error.reason}") from None
    return context
