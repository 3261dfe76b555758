"""Installed as a user would, and run outside the checkout."""

import shutil
import subprocess
import sys

import pytest

from tests.support.modbus import Modbus
from tests.support.rig import ROOT, Process, free_port, http_get

pytestmark = [pytest.mark.interop, pytest.mark.timeout(600)]


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from(source, tmp_path):
    package = f"git+file://{ROOT}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", ROOT)
        (package,) = (tmp_path / "dist").glob("*.whl")
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/pip", "install", "-q", package)
    modbus, web = free_port(), free_port()
    flags = "--modbus-port", modbus, "--opcua-port", free_port(), "--web-port", web
    command = [tmp_path / "venv/bin/sensor-bridge"]
    with Process(tmp_path / "log", "demo", *flags, command=command, cwd=tmp_path) as demo:
        demo.await_log("Ctrl+C stops")
        with Modbus(modbus) as client:
            assert 250 < client.float(12) < 750
        assert "<title>sensor-bridge</title>" in http_get(web, "/")
    shutil.rmtree(tmp_path / "venv")


@pytest.mark.parametrize("unit", ["sensor-bridge.service", "sensor-bridge@saw.service"])
def test_the_unit_verifies_and_is_hardened(unit, tmp_path):
    text = (ROOT / "systemd" / unit.replace("saw", "")).read_text()
    file = tmp_path / unit
    file.write_text(text.replace("/opt/sensor-bridge", sys.prefix))  # `verify` wants the program
    assert run("systemd-analyze", "verify", "--recursive-errors=no", file) == ""
    report = run("systemd-analyze", "security", "--offline=true", "--threshold=20", file)
    assert "Overall exposure level" in report


def test_the_units_differ_only_in_their_names_and_admit_hot_plugged_adapters():
    single, template = (
        [line for line in (ROOT / "systemd" / name).read_text().splitlines() if "=" in line]
        for name in ("sensor-bridge.service", "sensor-bridge@.service")
    )
    general = [
        line.replace("/%i.", "/plant.").replace("-%i", "").replace(" (%i)", "") for line in template
    ]
    assert general == single
    assert "DeviceAllow=char-ttyUSB rw" in single
    assert not any(line.startswith("PrivateDevices") for line in single)
