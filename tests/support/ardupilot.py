"""ArduCopter's own simulator (SITL), for tests that fly the real autopilot.

@in_private_network
def test_something(tmp_path):
    with ArduCopter(tmp_path, home, wind_mps=5) as copter:
        ...                    # fly it through `copter.address`
        copter.true_track()    # where the physics model says it was

AIRLANE_ARDUCOPTER is the path of `build/sitl/bin/arducopter` in an ArduPilot checkout. The simulator binds every
interface and sends UDP, so it refuses to start in a network namespace that has more than loopback.
"""

import functools
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from pymavlink.dialects.v20 import ardupilotmega as mavlink

from tests.support.uss_process import ROOT, wait_for

HOME_AMSL_M = 10.0
_RESTING_AMSL_M = HOME_AMSL_M + 0.1
"""The model stands on legs."""
_INSIDE = "AIRLANE_TEST_PRIVATE_NETWORK"
_UNSHARE = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
_OBSERVER_PORT, _CONTROL_PORT, _SPARE_PORT = 5760, 5762, 5763


def simulator_path():
    if not (path := os.environ.get("AIRLANE_ARDUCOPTER")):
        pytest.skip("AIRLANE_ARDUCOPTER does not name ArduCopter's simulator")
    return Path(path).resolve()


def in_private_network(test):
    """Run a test in a new pytest process, whose network namespace has loopback alone. Skips without the simulator."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        simulator_path()
        if os.environ.get(_INSIDE):
            return test(*args, **kwargs)
        name = os.environ["PYTEST_CURRENT_TEST"].rpartition(" ")[0]
        command = [*_UNSHARE, sys.executable, "-m", "pytest", "-qs", "-p", "no:cacheprovider", name]
        done = subprocess.run(command, cwd=ROOT, env=os.environ | {_INSIDE: "1"}, capture_output=True, text=True)
        print(done.stdout, done.stderr)
        assert done.returncode == 0, "it failed in its network namespace: see the output"
        if "1 passed" not in done.stdout:
            pytest.skip("it was skipped in its network namespace")

    return run


class ArduCopter:
    """One simulated quadcopter on level ground at `home`, with ArduPilot's defaults for it plus `parameters`.

    Entering waits until it navigates by GNSS, about 45 s of simulated time. The wind is the same at all heights.
    `address` and `spare_address` each take one MAVLink connection. A namespace has room for one simulator.
    """

    address = f"tcp:127.0.0.1:{_CONTROL_PORT}"
    spare_address = f"tcp:127.0.0.1:{_SPARE_PORT}"

    def __init__(self, folder, home, *, parameters=None, wind_mps=0.0, wind_from_deg=0.0, speedup=1):
        self._folder, self._home, self._speedup = Path(folder), home, speedup
        wind = {"SIM_WIND_SPD": wind_mps, "SIM_WIND_DIR": wind_from_deg, "SIM_WIND_T": 1} if wind_mps else {}
        self._parameters = wind | (parameters or {})
        self._rows, self._socket = [], None
        self.latest = {}
        """The newest message of each type on the observer's own connection."""
        self.texts = []
        """What the autopilot has said in STATUSTEXT."""

    def __enter__(self):
        interfaces = [name for _, name in socket.if_nameindex()]
        assert interfaces == ["lo"], f"the simulator must see loopback alone, not {interfaces}: use in_private_network"
        binary, home = simulator_path(), self._home
        defaults = binary.parents[3] / "Tools/autotest/default_params/copter.parm"
        assert defaults.exists(), f"{defaults} is missing: leave the simulator in its checkout"
        own = self._folder / "test.parm"
        own.write_text("".join(f"{name} {value}\n" for name, value in self._parameters.items()))
        options = ["--model", "+", "--wipe", "--speedup", str(self._speedup), "--defaults", f"{defaults},{own}"]
        with (self._folder / "arducopter.log").open("w") as log:
            command = [binary, *options, "--home", f"{home.lat:.8f},{home.lon:.8f},{HOME_AMSL_M},0"]
            self._process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log)
        try:
            self._socket = wait_for(self._connect, "the simulator to listen")
            self.mav = mavlink.MAVLink(self._socket.makefile("wb", buffering=0), srcSystem=254)
            self.mav.robust_parsing = True
            threading.Thread(target=self._observe, daemon=True).start()
            wait_for(self._is_navigating, "the simulator's position estimate", timeout_s=300)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
        if self._socket:
            self._socket.close()

    def true_track(self, *, simulated_time=False):
        """Rows of (seconds, lat, lon, metres above ground), ten a second, from the physics and not the estimator.

        The time is this machine's Unix time, or the simulator's since its boot, which falls behind on a busy machine.
        """
        return np.array(self._rows[:])[:, [int(simulated_time), 2, 3, 4]]

    def command(self, command, *parameters):
        """Send a MAV_CMD as a person at another ground station would."""
        self.mav.command_long_send(1, 1, command, 0, *parameters, *[0] * (7 - len(parameters)))

    def _connect(self):
        assert self._process.poll() is None, (self._folder / "arducopter.log").read_text()
        with suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", _OBSERVER_PORT))

    def _is_navigating(self):
        estimator = self.latest.get("EKF_STATUS_REPORT")
        return self._rows and estimator and estimator.flags & mavlink.EKF_POS_HORIZ_ABS

    def _observe(self):
        with suppress(OSError):
            while data := self._socket.recv(2**16):
                for message in self.mav.parse_buffer(data) or ():
                    self._take(message)

    def _take(self, message):
        kind = message.get_type()
        self.latest[kind] = message
        if kind == "HEARTBEAT" and not self._is_navigating():
            for name in ("SYSTEM_TIME", "SIM_STATE", "EKF_STATUS_REPORT"):
                self.command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, getattr(mavlink, f"MAVLINK_MSG_ID_{name}"), 100_000)
        elif kind == "STATUSTEXT":
            self.texts.append(message.text)
        elif kind == "SIM_STATE" and "SYSTEM_TIME" in self.latest:
            times = time.time(), self.latest["SYSTEM_TIME"].time_boot_ms / 1e3
            self._rows.append((*times, message.lat_int / 1e7, message.lon_int / 1e7, message.alt - _RESTING_AMSL_M))
