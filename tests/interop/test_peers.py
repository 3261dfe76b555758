"""The bridge against programs that share no code with it."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from bridge.passwords import hash_password
from tests.support.rig import MODBUS, Process, cli, free_port
from tests.support.specs import one_sensor
from tests.support.waiting import until

pytestmark = pytest.mark.interop

SEEN = {
    "path": "ns=2;s=left.distance",
    "distance": [350, "Good", True],
    "unit": 5066068,
    "choices": ["1", "10", "100"],
    "wrongType": "BadTypeMismatch",
    "written": "Good",
    "taught": "Good",
    "held": [100, 350],
}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    ports = {name: free_port() for name in ("modbus", "opcua", "web")}
    flags = [each for name, port in ports.items() for each in (f"--{name}-port", port)]
    with Process(
        tmp_path_factory.mktemp("demo") / "log", "demo", *flags, "--fault", "left at 350"
    ) as demo:
        demo.await_log("Ctrl+C stops")
        demo.ports = ports
        yield demo


def mbpoll(port, flags, *values):
    command = [
        "mbpoll",
        "-0",
        "-1",
        "-p",
        str(port),
        *flags.split(),
        "127.0.0.1",
        *map(str, values),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    read = [line.split()[1] for line in done.stdout.splitlines() if line.startswith("[")]
    return done.stderr.strip() if done.returncode else read


def node_opcua(port, folder, *login):
    command = [
        "node",
        Path(__file__).with_name("client.cjs"),
        f"opc.tcp://127.0.0.1:{port}",
        folder,
        *login,
    ]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=100, env=os.environ | {"HOME": str(folder)}
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_mbpoll_reads_and_writes(demo):
    port = demo.ports["modbus"]
    assert mbpoll(port, "-r 12 -t 4:float -B") == mbpoll(port, "-r 12 -t 3:float -B") == ["350"]
    assert mbpoll(port, "-r 14 -t 4:int -B") == ["350000"]
    assert mbpoll(port, "-r 16 -c 4 -t 1") == ["1", "1", "1", "1"]
    assert mbpoll(port, "-r 3100", 1) == mbpoll(port, "-r 3125 -t 4:float -B", 650) == []
    assert mbpoll(port, "-r 38 -t 0", 1) == []
    assert mbpoll(port, "-r 3110 -t 4:float -B") == ["350"]
    assert mbpoll(port, "-r 3125 -c 2 -t 4:float -B") == ["650", "350"]
    assert "Illegal data value" in mbpoll(port, "-r 3129", 7)
    assert "Illegal data address" in mbpoll(port, "-r 12", 7)


def test_node_opcua_browses_subscribes_writes_and_calls(demo, tmp_path):
    seen = node_opcua(demo.ports["opcua"], tmp_path)
    assert seen.pop("sensors", None) == [
        "left",
        "right",
        "edge",
        "stack",
        "trolley",
        "ram",
        "level",
        "board",
    ], seen
    assert seen == SEEN


def test_node_opcua_is_refused_then_trusted_under_every_policy(make_rig, tmp_path):
    users = f"users: {{scada: {{password_hash: '{hash_password('pw')}', role: write}}}}"
    sensors = (
        "left: {model: ft80-rla-500, slot: 1}, right: {model: ft80-rla-500, slot: 2, address: 2}"
    )
    lines = f"lines: {{saw: {{port: $tmp/saw, timeout: 150ms, sensors: {{{sensors}}}}}}}"
    rig = make_rig(f"opcua: {{listen: '127.0.0.1:$opcua', {users}}}\n{lines}")
    rig.devices["left"].place(350)
    rig.simulate().start().all_online()
    arguments = rig.ports["opcua"], tmp_path / "client"
    assert "error" in node_opcua(*arguments, "Basic256Sha256", "scada", "pw")
    state, digits, *_ = cli("trust", "list", rig.file).stdout.splitlines()[1].split()
    assert (state, cli("trust", "accept", rig.file, digits).returncode) == ("rejected", 0)
    for policy in ("Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"):
        assert node_opcua(*arguments, policy, "scada", "pw") == SEEN | {
            "sensors": ["left", "right"]
        }


@pytest.mark.parametrize(
    ("scheme", "accepter", "family", "setting", "value"),
    [("socket", "tcp", "ft80", 3129, 10), ("rfc2217", "telnet(rfc2217),tcp", "oadm", 3114, 5)],
)
def test_a_line_behind_ser2net_that_is_restarted(
    make_rig, tmp_path, scheme, accepter, family, setting, value
):
    rig = make_rig(MODBUS + one_sensor(family)).simulate()
    rig.devices["s"].place(350)
    port = rig.ports["serial"]
    (tmp_path / "ser2net.yaml").write_text(
        f"connection: &line\n  accepter: {accepter},127.0.0.1,{port}\n"
        f"  connector: serialdev,{tmp_path}/line,38400n81,local\n  options: {{kickolduser: true}}\n"
    )
    ser2net = [
        shutil.which("ser2net") or "/usr/sbin/ser2net",
        "-n",
        "-u",
        "-c",
        tmp_path / "ser2net.yaml",
    ]
    rig.rewrite(
        MODBUS + one_sensor(family, "commissioning: true", port=f"{scheme}://127.0.0.1:{port}")
    )
    rig.start()
    for _ in range(2):
        until(lambda: rig.modbus.word(11) == 8)
        with Process(tmp_path / "ser2net.log", command=ser2net):
            until(lambda: rig.modbus.float(12) == 350)
            rig.modbus.write(setting, value)  # for the OADM a new baud rate, through the server
            assert (rig.finished(1), rig.modbus.word(setting)) == (2, value)
            rig.await_samples(1, 5)
