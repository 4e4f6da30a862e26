"""A socket's errors are put in the same words on every system."""

import errno
import os
import socket
import ssl

# Winsock has numbers of its own, for which os.strerror says only "Unknown error".
_WINSOCK = {
    10013: "Permission denied",
    10024: "Too many open files",
    10048: "Address already in use",
    10049: "Cannot assign requested address",
    10050: "Network is down",
    10051: "Network is unreachable",
    10053: "Software caused connection abort",
    10054: "Connection reset by peer",
    10060: "Connection timed out",
    10061: "Connection refused",
    10064: "Host is down",
    10065: "No route to host",
}
_WINSOCK_LOOKUPS = range(11001, 11005)

# These are OpenSSL's X509_V_ERR codes.
WRONG_NAME_CODES = 62, 64  # of a host, and of an IP address
_NOT_YET_VALID, _EXPIRED = 9, 10
_UNKNOWN_ISSUER_CODES = 2, 7, 18, 19, 20, 21
_WANTS_CERTIFICATE = "a client certificate is wanted: set certificate_file and key_file"
# By the ending of OpenSSL's reason.
_TLS_FAULTS = {
    ("CERTIFICATE_REQUIRED",): _WANTS_CERTIFICATE,
    ("HANDSHAKE_FAILURE",): f"the TLS handshake was refused; perhaps {_WANTS_CERTIFICATE}",
    ("UNKNOWN_CA", "_CERTIFICATE", "CERTIFICATE_UNKNOWN", "DECRYPT_ERROR", "ACCESS_DENIED"): (
        "our client certificate was refused"
    ),
    ("CERTIFICATE_EXPIRED",): "our client certificate was refused as expired",
    ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "LENGTH_TOO_LONG", "UNKNOWN_PROTOCOL"): (
        "the port does not speak TLS"
    ),
    ("PROTOCOL_VERSION", "UNSUPPORTED_PROTOCOL"): "the port does not offer TLS 1.2 or later",
}


def describe_socket_error(error: OSError) -> str:
    """Return the cause alone, which asyncio and `create_server` bury or leave out of their text."""
    if isinstance(error, ssl.SSLError):  # whose errno is OpenSSL's, not the system's
        return _describe_tls_error(error)
    number = error.errno or 0
    if isinstance(error, socket.gaierror) or number < 0 or number in _WINSOCK_LOOKUPS:
        return "no such address"
    if number in errno.errorcode and number < 10000:
        return os.strerror(number)
    return _WINSOCK.get(number) or error.strerror or str(error) or "no answer"


def _describe_tls_error(error: ssl.SSLError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate {_describe_distrust(error)}"
    reason = getattr(error, "reason", None) or "the connection was cut"
    known = (words for endings, words in _TLS_FAULTS.items() if reason.endswith(endings))
    return next(known, f"TLS failed: {reason.lower().replace('_', ' ')}")


def _describe_distrust(error: ssl.SSLCertVerificationError) -> str:
    if error.verify_code in WRONG_NAME_CODES:
        return "is for another name: connect by that name, or put the certificate itself in ca_file"
    if error.verify_code in _UNKNOWN_ISSUER_CODES:
        return "is not trusted: put it, or its authority's certificate, in ca_file"
    dates = {_EXPIRED: "has expired", _NOT_YET_VALID: "is not yet valid: check the clocks"}
    return dates.get(error.verify_code, f"is not trusted: {error.verify_message}")
