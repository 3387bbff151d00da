"""The entry point: parses the command line, runs a command, and turns bad input into exit status 2."""

import argparse
import atexit
import gc
import os
import signal
import sys
import textwrap
from collections.abc import Sequence
from importlib import import_module

from qkde_ros import __version__

COMMANDS = {
    "demo": "replay a simulated bag through a real node, and print its error against the analytic attitude",
    "simulate": "write a bag of an analytic motion, with its true attitude",
    "estimate": "estimate the attitude over a bag or a text log",
    "validate": "compare the estimate with a reference attitude, and pass or fail",
    "inspect": "check a recording's timing, units, mount, bias and noise, and write its parameter file",
    "calibrate": "find each sensor's bias, scale, axes and noise, and write them as a parameter file",
    "paper": "reproduce the paper's four figures, and measure the four integrators",
    "compile": "compile the estimator with numba, once, so that recordings are processed at full speed",
    "setup-tf": "build tf2_msgs, so that the node can publish /tf without a ROS install",
}
_EPILOG = """\
examples:
  qkde demo
  qkde inspect my_bag
  qkde estimate my_bag --set aiding=accel -o attitude.csv

'qkde COMMAND --help' has more. Exit status: 0, 1 for a failed validation, 2 for bad input."""
_NO_MEMORY = (
    "out of memory: close other programs or raise the process's limit, leave out --live and --report, "
    "or split the recording"
)


def _parser(chosen: str) -> argparse.ArgumentParser:
    """Only the chosen command is imported, since some load SciPy or matplotlib."""
    style = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="qkde", description="Attitude from IMU recordings.", epilog=_EPILOG, formatter_class=style
    )
    parser.add_argument("--version", action="version", version=f"qkde {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, purpose in COMMANDS.items():
        subparser = subparsers.add_parser(
            name, help=purpose, description=purpose, formatter_class=style, allow_abbrev=False
        )
        if name == chosen:
            module = import_module(f"qkde_ros.cli.{name.replace('-', '_')}")
            subparser.epilog = "example:\n" + textwrap.indent(module.EXAMPLE.strip(), "  ")
            subparser.set_defaults(run=module.run)
            if hasattr(module, "add_arguments"):
                module.add_arguments(subparser)
    return parser


def _spare_the_cpu() -> None:
    """Together these save a quarter of a run over a million samples."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small, and idle threads spin
    gc.set_threshold(20_000)  # numba and pandas load many objects, none of them garbage
    atexit.register(gc.freeze)
    bytes(30 << 20)  # once glibc has freed so much, it reuses each chunk's memory instead of mapping it anew


def main(argv: Sequence[str] | None = None) -> int:
    """Run `qkde` and return its exit status. Without `argv` it is the program, and handles its signals."""
    if argv is not None:
        return _run(list(argv) or ["--help"])
    _spare_the_cpu()
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        # A closing terminal sends SIGHUP twice, and the second must not cut the clearing up short.
        if not (received and number == signal.SIGHUP):
            received.append(number)
            raise KeyboardInterrupt  # unwinding removes half-written output and stops child processes

    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) != signal.SIG_IGN:  # as it is under nohup
            signal.signal(number, stop)
    try:
        return _run(sys.argv[1:] or ["--help"])
    except BaseException:
        if not received:  # a library that is interrupted may raise an error of its own instead
            raise
        return 128 + received[0]


def _run(words: list[str]) -> int:
    from qkde_ros.cli.options import say, saying_warnings
    from qkde_ros.core.errors import InputError, nearest

    if words[0] not in COMMANDS and not words[0].startswith("-") and (guess := nearest(words[0], COMMANDS)):
        say(f"error: there is no command {words[0]!r}: did you mean {guess}?")
        return 2
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # names from a recording, on an ASCII terminal
    try:
        args = _parser(next((word for word in words if word in COMMANDS), "")).parse_args(words)
        with saying_warnings():
            status = args.run(args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain once more on flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except MemoryError:
        message = _NO_MEMORY
    except (InputError, ImportError) as error:  # a library also fails to load for lack of memory
        message = str(error)
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    say(f"error: {message}")  # only here, where the frames that held the memory are gone
    return 2
