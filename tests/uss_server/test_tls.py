"""TLS, mutual TLS, and the guard against plaintext beyond loopback."""

import ipaddress
import ssl
import urllib.request
from datetime import UTC, datetime, timedelta

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from core.errors import InvalidInput
from core.wire.generated import uss_pb2 as pb
from core.wire.generated.uss_pb2_grpc import UssServiceStub
from tests.support.uss import ANY_PORT, Uss
from tests.support.uss_calls import city
from uss_server.settings import Address, ServerSettings, ServerTls


def self_signed(folder, name):
    """The paths of a certificate for 127.0.0.1, which is its own authority, and of its key."""
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - timedelta(1), now + timedelta(1))
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate = builder.add_extension(names, critical=False).sign(key, hashes.SHA256())
    paths, pem = (folder / f"{name}.crt", folder / f"{name}.key"), serialization.Encoding.PEM
    paths[0].write_bytes(certificate.public_bytes(pem))
    paths[1].write_bytes(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
    return paths


def answers_grpc(uss, ca=None, identity=()):
    pems = [path.read_bytes() for path in (ca, *reversed(identity)) if path]
    credentials = grpc.ssl_channel_credentials(*pems)
    with grpc.secure_channel(uss.address, credentials) if ca else grpc.insecure_channel(uss.address) as channel:
        metadata = [("authorization", f"Bearer {uss.token('acme')}")]
        return UssServiceStub(channel).ListZones.future(pb.ListZonesRequest(), 10, metadata).code().name == "OK"


def answers_https(url, ca, identity=()):
    context = ssl.create_default_context(cafile=ca)
    if identity:
        context.load_cert_chain(*identity)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    try:
        with opener.open(url, timeout=10) as response:
            return response.status == 200
    except OSError:
        return False


def test_tls_serves_those_who_trust_it_and_no_plaintext(tmp_path):
    cert, key = self_signed(tmp_path, "server")
    with Uss(city(), tmp_path, tls=ServerTls(cert, key)) as uss:
        assert answers_grpc(uss, cert)
        assert not answers_grpc(uss)
        assert not answers_grpc(uss, self_signed(tmp_path, "other")[0])


def test_mutual_tls_guards_grpc_the_page_and_the_metrics(tmp_path):
    (cert, key), client, stranger = (self_signed(tmp_path, name) for name in ("server", "client", "stranger"))
    with Uss(city(), tmp_path, tls=ServerTls(cert, key, client[0]), web=ANY_PORT, metrics=ANY_PORT) as uss:
        assert [answers_grpc(uss, cert, identity) for identity in (client, stranger, ())] == [True, False, False]
        for url in (uss.server.web_url, f"https://127.0.0.1:{uss.server.metrics_port}/metrics"):
            assert [answers_https(url, cert, identity) for identity in (stranger, (), client)] == [False, False, True]


@pytest.mark.parametrize("field", ["listen", "web", "metrics"])
@pytest.mark.parametrize("address", ["0.0.0.0:1", "[::]:1", "192.0.2.1:1", "uss.example:1", "localhost.example:1"])
def test_plaintext_beyond_loopback_needs_a_flag(field, address, tmp_path):
    """`check` only reads the settings: nothing here opens a socket."""
    where = {field: Address.parse(address, field)}
    with pytest.raises(InvalidInput, match=rf"--{field}: .* beyond loopback.* --allow-plaintext"):
        ServerSettings(**where).check()
    ServerSettings(**where, allow_plaintext=True).check()
    ServerSettings(**where, tls=ServerTls(*self_signed(tmp_path, "server"))).check()


@pytest.mark.parametrize("address", ["127.0.0.1:1", "127.8.0.1:1", "[::1]:1", "localhost:1"])
def test_loopback_needs_no_tls(address):
    assert Address.parse(address, "--listen").is_loopback


def test_unusable_certificates_are_named(tmp_path):
    (cert, key), (_, other_key) = self_signed(tmp_path, "server"), self_signed(tmp_path, "other")
    for tls, message in (
        (ServerTls(tmp_path / "none", key), "--tls-cert: there is no file"),
        (ServerTls(cert, other_key), "its own unencrypted key"),
        (ServerTls(cert, key, key), "--tls-client-ca: .* holds no PEM certificate"),
    ):
        with pytest.raises(InvalidInput, match=message):
            ServerSettings(tls=tls).check()
