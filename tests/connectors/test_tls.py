"""Connections to devices are tried against servers of the tests' own, on loopback."""

import asyncio
import socket
import ssl
import threading
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from modewatch.connectors.socket_errors import describe_socket_error
from modewatch.connectors.tls import make_tls_context, open_connection
from modewatch.schemas.errors import InputError
from modewatch.schemas.settings.gateway import GatewaySettings, parse_address

AUTHORITY = trustme.CA()


@contextmanager
def greeting(context=None, words=b"hello"):
    def serve():
        with suppress(OSError):
            while True:
                link, _ = server.accept()
                with suppress(OSError), link:
                    link.settimeout(5)
                    own = link.dup()  # so that a refusal is read before the connection is reset
                    with suppress(ssl.SSLError):
                        own = context.wrap_socket(own, server_side=True) if context else own
                        own.sendall(words)
                    with own:
                        while link.recv(4096):
                            pass

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        yield server.getsockname()[1]


def hear(port, **settings):
    async def listen():
        address = parse_address(f"tls://127.0.0.1:{port}/1")
        reader, writer = await open_connection(address, GatewaySettings(**settings))
        try:
            return (await reader.readexactly(5)).decode()
        finally:
            writer.transport.abort()

    try:
        return asyncio.run(listen())
    except OSError as error:
        return describe_socket_error(error)


def serve_as(certificate):
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    certificate.configure_cert(context)
    return context


def sign_own(folder, last_year=2100):
    """Return a server's context with a bare self-signed certificate, and its file."""
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=pdc")
    dates = datetime(2000, 1, 1, tzinfo=UTC), datetime(last_year, 1, 1, tzinfo=UTC)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, *dates)
    folder.mkdir(exist_ok=True)
    pem = serialization.Encoding.PEM
    (folder / "own.pem").write_bytes(certificate.sign(key, hashes.SHA256()).public_bytes(pem))
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / "own.key").write_bytes(key.private_bytes(pem, *plain))
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(folder / "own.pem", folder / "own.key")
    return context, str(folder / "own.pem")


@pytest.fixture
def ca_file(tmp_path):
    AUTHORITY.cert_pem.write_to_path(tmp_path / "ca.pem")
    return str(tmp_path / "ca.pem")


@pytest.mark.parametrize(
    ("certificate", "heard"),
    [
        (AUTHORITY.issue_cert("127.0.0.1"), "hello"),
        (AUTHORITY.issue_cert("pdc.example"), "is for another name"),
        (AUTHORITY.issue_cert("127.0.0.1", not_after=datetime(2020, 1, 1)), "has expired"),
        (trustme.CA().issue_cert("127.0.0.1"), "is not trusted"),
    ],
)
def test_an_authority_vouches_only_for_its_own_name_and_time(ca_file, certificate, heard):
    with greeting(serve_as(certificate)) as port:
        assert heard in hear(port, ca_file=ca_file)


def test_a_devices_own_certificate_needs_no_name_but_must_be_that_very_one(tmp_path):
    context, own = sign_own(tmp_path / "a")
    expired_context, namesake = sign_own(tmp_path / "b", last_year=2020)
    with greeting(context) as port:
        assert hear(port, ca_file=own) == "hello"
        assert "is not trusted" in hear(port, ca_file=namesake)
        assert "is not trusted" in hear(port)
    with greeting(expired_context) as port:
        assert "has expired" in hear(port, ca_file=namesake)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_a_client_certificate_is_shown_or_asked_for(ca_file, tmp_path, version):
    context = serve_as(AUTHORITY.issue_cert("127.0.0.1"))
    AUTHORITY.configure_trust(context)
    context.verify_mode, context.maximum_version = ssl.CERT_REQUIRED, version
    ours = str(tmp_path / "ours.pem")
    files = {"ca_file": ca_file, "certificate_file": ours, "key_file": ours}
    with greeting(context) as port:
        assert "a client certificate is wanted" in hear(port, ca_file=ca_file)
        for authority, heard in (AUTHORITY, "hello"), (trustme.CA(), "certificate was refused"):
            authority.issue_cert("monitor").private_key_and_cert_chain_pem.write_to_path(ours)
            assert heard in hear(port, **files)


@pytest.mark.parametrize("words", [b"hello, in the clear", b""])
def test_a_plain_port_is_never_read(ca_file, words):
    with greeting(words=words) as port:
        assert "not speak TLS" in hear(port, ca_file=ca_file, silence_s=0.3)


def test_unusable_files_are_named(ca_file, tmp_path):
    (tmp_path / "junk").write_text("junk")
    for settings, cause in [
        ({"ca_file": str(tmp_path / "junk")}, "gateway.ca_file holds no PEM"),
        ({"ca_file": str(tmp_path / "none")}, "gateway.ca_file: .*none: No such file"),
        ({"certificate_file": ca_file, "key_file": ca_file}, "gateway.certificate_file and key"),
    ]:
        with pytest.raises(InputError, match=cause):
            make_tls_context(GatewaySettings(**settings), "gateway")
