import subprocess
import sys

PROGRAM = """
import signal, time
from bokehbench.cli import main

class Interrupted:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)

class Faulty:
    def __del__(self):
        raise ValueError("another fault")

@main.command()
def job():
    {finalised}()
    time.sleep({seconds})

signal.signal(signal.SIGINT, signal.default_int_handler)
main(["job"])
"""


def job(**settings):
    return subprocess.run(
        [sys.executable, "-c", PROGRAM.format(**settings)], capture_output=True, text=True, check=False
    )


def test_ctrl_c_in_a_finaliser_stops_the_command():
    done = job(finalised="Interrupted", seconds=10)
    assert done.returncode == 130
    assert done.stderr.startswith("Stopped.")


def test_other_faults_in_a_finaliser_are_still_shown():
    done = job(finalised="Faulty", seconds=0.3)
    assert done.returncode == 0
    assert "another fault" in done.stderr
