"""Logins, TLS, and what is said when they fail."""

import asyncio
import ssl
import subprocess

import pytest
import trustme

from tests.conftest import ROOT
from tests.processes import Broker, Client, cli, wait_for
from zakai_stream import ZakaiError, parse_config
from zakai_stream.service.broker.embedded import free_port
from zakai_stream.service.broker.mqtt import connect

from .scenarios import TEXT, TOPIC, feed_of

SECRET = "correct horse"


@pytest.fixture
def locked(tmp_path, broker):
    subprocess.run(["mosquitto_passwd", "-b", "-c", tmp_path / "logins", "ann", SECRET], check=True)
    with Broker(tmp_path / "locked", f"allow_anonymous false\npassword_file {tmp_path}/logins") as running:
        yield running


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_passwords(locked, daemons, tmp_path, protocol):
    (tmp_path / "secret").write_text(SECRET + "\n")
    login = f'protocol = "{protocol}"\nusername = "ann"\n'
    good = daemons(TEXT, login + f'password_file = "{tmp_path}/secret"', "good", url=locked.url).start()
    bad = daemons(TEXT, login + 'password_env = "PW"', "bad", url=locked.url, env={"PW": SECRET + "s"}).start(
        ready=False
    )
    bad.says("check mqtt.username and the password")
    assert SECRET not in good.log + bad.log
    assert "no variable PW" in cli("run", bad.config, status=2).stderr


@pytest.fixture
def certified(tmp_path, broker):
    authority, stranger = trustme.CA(), trustme.CA()
    for name, issuer in (("ca", authority), ("other-ca", stranger)):
        issuer.cert_pem.write_to_path(tmp_path / f"{name}.pem")
    for name, issuer in (("server", authority), ("client", authority), ("other-client", stranger)):
        issuer.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / f"{name}.pem")
    settings = f"cafile {tmp_path}/ca.pem\ncertfile {tmp_path}/server.pem\nkeyfile {tmp_path}/server.pem\n"
    with Broker(tmp_path / "tls", settings + "require_certificate true\nallow_anonymous true") as running:
        yield running.url.replace("mqtt:", "mqtts:")


def test_tls_with_a_client_certificate(certified, daemons, tmp_path):
    daemon = daemons(TEXT, 'ca_file = "../ca.pem"\ncert_file = "../client.pem"', url=certified).start()
    cli("simulate", daemon.config, "--broker", "--duration", 300, "--speed", 0)
    wait_for(lambda: daemon.metric("mqtt_published_total") >= 300)


@pytest.mark.parametrize(
    ("mqtt", "scheme", "cause"),
    [
        ('ca_file = "../other-ca.pem"\ncert_file = "../client.pem"', "mqtts:", "certificate is not trusted"),
        ('ca_file = "../ca.pem"\ncert_file = "../other-client.pem"', "mqtts:", "client certificate"),
        ('ca_file = "../ca.pem"', "mqtts:", "client certificate"),
        ("", "mqtt:", "mqtts://"),
    ],
)
def test_tls_failures_name_their_cause(certified, daemons, mqtt, scheme, cause):
    daemon = daemons(TEXT, mqtt, url=certified.replace("mqtts:", scheme)).start(ready=False)
    daemon.says(cause)
    daemon.stop()


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_a_client_id_in_use(daemons, protocol):
    first = daemons(TEXT, f'client_id = "same"\nprotocol = "{protocol}"', "first").start()
    daemons(TEXT, f'client_id = "same"\nprotocol = "{protocol}"', "second").start(ready=False)
    first.says("the client id 'same' is in use")


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_websockets(brokers, daemons, tmp_path, certified, scheme):
    port, secure = free_port(), scheme == "wss"
    keys = f"certfile {tmp_path}/server.pem\nkeyfile {tmp_path}/server.pem" * secure
    broker = brokers(f"listener {port} 127.0.0.1\nsocket_domain ipv4\nprotocol websockets\n{keys}")
    messages, expected = feed_of(30, size=640)
    daemon = daemons(TEXT, 'ca_file = "../ca.pem"' * secure, url=f"{scheme}://127.0.0.1:{port}/mqtt").start()
    with Client(broker, TOPIC) as client:
        client.send("in", *messages)
        assert client.estimates(TOPIC, 30) == expected
    daemon.stop()


async def test_alpn_is_offered(tmp_path):
    authority, context, offered = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").configure_cert(context)
    context.set_alpn_protocols(["h2", "x-amzn-mqtt-ca"])

    def note(_, writer):
        offered.append(writer.get_extra_info("ssl_object").selected_alpn_protocol())
        writer.close()

    async with await asyncio.start_server(note, "127.0.0.1", 0, ssl=context) as server:
        url = f"mqtts://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        config = parse_config(f'[mqtt]\nurl = "{url}"\nca_file = "{tmp_path}/ca.pem"\nalpn = "x-amzn-mqtt-ca"\n{TEXT}')
        with pytest.raises(ZakaiError):
            await connect(config.mqtt).__aenter__()
    assert offered == ["x-amzn-mqtt-ca"]


async def test_strict_checking_names_its_cause_and_the_cure_works(tmp_path, broker, monkeypatch):
    recipe = """openssl req -new -x509 -days 9 -extensions v3_ca -keyout ca.key -out ca.crt -nodes -subj /CN=authority
    openssl req -new -nodes -keyout server.key -out server.csr -subj /CN=localhost
    openssl x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt -days 9
    """
    cure = (ROOT / "docs" / "operations.md").read_text().split("certificate authority")[1].split("```")[1][2:]
    subprocess.run(["sh", "-ec", recipe + cure], cwd=tmp_path, check=True, capture_output=True)
    usual = ssl.create_default_context

    def as_from_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    async def try_with(authority):
        text = f'[mqtt]\nurl = "mqtts://localhost:{secured.port}"\nca_file = "{tmp_path / authority}"\n{TEXT}'
        async with connect(parse_config(text).mqtt):
            pass

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    keys = f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key\nallow_anonymous true"
    with Broker(tmp_path / "strict", keys) as secured:
        with pytest.raises(ZakaiError, match=r"Python 3\.13.*keyUsage"):
            await try_with("ca.crt")
        await try_with("ca-strict.crt")
