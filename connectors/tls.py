"""This module sets up a client's side of TLS, and connects to devices with it or without."""

import asyncio
import re
import socket
import ssl
from pathlib import Path
from typing import Any

from modewatch.connectors.secrets import pem_path, read_secret
from modewatch.connectors.socket_errors import WRONG_NAME_CODES, describe_socket_error
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.gateway import Address, GatewaySettings
from modewatch.schemas.settings.section import Section

Connection = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_CERTIFICATE = re.compile(f"{ssl.PEM_HEADER}[^-]+{ssl.PEM_FOOTER}")


def make_tls_context(settings: Section, section: str) -> ssl.SSLContext:
    """Make a context that checks the server's certificate and name."""
    at_fault = "ca_file holds no PEM certificate that can be read"
    try:
        context = ssl.create_default_context(cafile=pem_path(settings, "ca_file", section))
        if certificate := pem_path(settings, "certificate_file", section):
            at_fault = (
                "certificate_file and key_file are not a PEM certificate and its key,"
                " or the key's password is wrong"
            )
            # With no password at all, OpenSSL would ask for one on the terminal.
            password = read_secret(settings, "key_password", section) or ""
            context.load_cert_chain(certificate, pem_path(settings, "key_file", section), password)
    except ssl.SSLError:
        raise InputError(f"{section}.{at_fault}") from None
    return context


async def open_connection(address: Address, settings: GatewaySettings) -> Connection:
    """Connect by TCP, and with TLS if the address asks for it. Every failure is an OSError.

    Under TLS 1.3 a device refuses our certificate only at the first read. `describe_socket_error`
    puts that error in words too.
    """
    if not address.tls:
        return await _connect(address, settings.silence_s)
    try:
        return await _connect_securely(address, settings)
    except ssl.SSLError as error:
        raise ConnectionError(describe_socket_error(error)) from None
    except InputError as error:  # a file has changed since start-up
        raise ConnectionError(str(error)) from None


async def _connect_securely(address: Address, settings: GatewaySettings) -> Connection:
    """A certificate that is itself in ca_file identifies the device, whatever name it bears."""
    context = make_tls_context(settings, "gateway")
    # Devices' own certificates seldom have the extensions that Python 3.13 began to demand.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    try:
        return await _shake_hands(address, settings.silence_s, context)
    except ssl.SSLCertVerificationError as error:
        if error.verify_code not in WRONG_NAME_CODES or not settings.ca_file:
            raise
        wrong_name = error
    # A failed handshake does not give the certificate, so a second one checks all but the name.
    listed = _read_certificates(Path(settings.ca_file).expanduser())
    context.check_hostname = False
    reader, writer = await _shake_hands(address, settings.silence_s, context)
    if writer.get_extra_info("ssl_object").getpeercert(binary_form=True) not in listed:
        writer.transport.abort()
        raise wrong_name
    return reader, writer


def _read_certificates(path: Path) -> set[bytes]:
    return set(map(ssl.PEM_cert_to_DER_cert, _CERTIFICATE.findall(path.read_text("latin-1"))))


async def find_peers(address: Address, kind: int) -> list[tuple[int, Any]]:
    """Return the family and the socket address of each of the host's addresses."""
    host, port = address.host, address.port
    try:  # a number need not queue behind others' slow names
        found = socket.getaddrinfo(host, port, 0, kind, 0, socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=kind)
    return [(family, peer) for family, *_, peer in found]


async def _connect(address: Address, timeout_s: float) -> Connection:
    """Try each address in turn, since asyncio would join their errors into one without a cause."""
    failure = OSError("no such address")
    for _, peer in await find_peers(address, socket.SOCK_STREAM):
        host, _ = socket.getnameinfo(peer, socket.NI_NUMERICHOST | socket.NI_NUMERICSERV)
        try:
            async with asyncio.timeout(timeout_s):
                return await asyncio.open_connection(host, address.port)
        except OSError as error:
            failure = error
    raise failure


async def _shake_hands(address: Address, timeout_s: float, context: ssl.SSLContext) -> Connection:
    reader, writer = await _connect(address, timeout_s)
    try:
        await writer.start_tls(
            context, server_hostname=address.host, ssl_handshake_timeout=timeout_s
        )
    except ConnectionAbortedError:  # asyncio's time-out
        raise TimeoutError("no answer to the TLS handshake: the port may not speak TLS") from None
    except ConnectionError:
        raise ConnectionError(
            "the device hung up during the TLS handshake: the port may not speak TLS,"
            " or it wants a client certificate that it trusts"
        ) from None
    return reader, writer
