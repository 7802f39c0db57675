"""Logins, TLS, and what is said when they fail."""

import subprocess

import pytest
import trustme

from tests.processes import Broker, cli, wait_for

from .scenarios import TEXT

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
