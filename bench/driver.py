"""What both benchmarks need: arguments, commands, scratch space and Markdown."""

import argparse
import contextlib
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MIB, GIB, TIB = 1 << 20, 1 << 30, 1 << 40
RELEASE_BUILD = Path(__file__).resolve().parent.parent / "target/release/loris"


class Failure(Exception):
    """A measurement that cannot be made. Its text is for the user."""


def size(text):
    """Reads 4096, 64M or 1.5GiB, as `loris` does."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?)([kmgt]?)(?:i?b)?", text.lower())
    amount = match and int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " "))
    if not amount or amount < MIB:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size of 1M or more, such as 64M or 1.5G")
    return amount


def positive(text):
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def some_of(names):
    """The type of an option that takes some of `names`, separated by commas."""

    def parse(text):
        chosen = text.split(",")
        if not set(chosen) <= set(names):
            raise argparse.ArgumentTypeError(f"choose among {', '.join(names)}")
        return [name for name in names if name in chosen]

    return parse


def parser(description):
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    options.add_argument("--loris", type=Path, default=RELEASE_BUILD, help="the binary to measure")
    options.add_argument("--scratch", type=Path, default="/var/tmp", help="where the image files go")
    return options


def call(*command, feed=None):
    """Runs a program to its end and returns its output."""
    words = list(map(str, command))
    result = subprocess.run(words, input=feed, capture_output=True, text=True, errors="replace")
    if result.returncode != 0:
        raise Failure(f"`{' '.join(words)}` failed: {result.stderr.strip() or result.stdout.strip()}")
    return result.stdout


def fio(path, **settings):
    """Runs one fio job on `path`, and returns the figures of its reads or of its writes."""
    flags = [f"--{key}={value}" for key, value in settings.items()]
    # fio separates several files with colons.
    name = str(path).replace(":", "\\:")
    text = call("fio", "--name=bench", f"--filename={name}", "--fallocate=none", "--output-format=json", *flags)
    job = json.loads(text[text.find("{") :])["jobs"][0]
    return job["read" if "read" in settings["rw"] else "write"]


def seconds_for(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def wait_for(is_ready, what, timeout_s=600):
    deadline = time.monotonic() + timeout_s
    while not is_ready():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting for {what}")
        time.sleep(0.002)


def need_programs(programs):
    missing = sorted({str(program) for program in programs if not shutil.which(program)})
    if missing:
        raise Failure(f"not found: {', '.join(missing)}; bench/README.md says what to build and install")


def need_root():
    if os.geteuid() != 0:
        raise Failure("loop devices need root; run this under sudo")


def need_space(directory, needed_bytes):
    if shutil.disk_usage(directory).free < needed_bytes:
        raise Failure(f"this needs {amount(needed_bytes)} free in {directory}; give --scratch or a smaller size")


@contextlib.contextmanager
def workspace(parent):
    """Yields a new directory and a stack of things to undo before it is removed."""
    directory = Path(tempfile.mkdtemp(prefix="loris-bench-", dir=parent)).resolve()
    try:
        with contextlib.ExitStack() as undo:
            yield directory, undo
    finally:
        # Never a recursive removal, which could reach into something that failed to unmount.
        for entry in directory.iterdir():
            entry.unlink() if entry.is_file() else entry.rmdir()
        directory.rmdir()


def amount(count):
    for unit, name in [(TIB, "TiB"), (GIB, "GiB"), (MIB, "MiB"), (1024, "KiB")]:
        if count >= unit:
            return f"{count / unit:.4g} {name}"
    return f"{count:.0f} B"


def print_table(headings, rows):
    print("| " + " | ".join(headings) + " |")
    print("|---|" + "--:|" * (len(headings) - 1))
    for row in rows:
        print("| " + " | ".join(row) + " |")
    print(flush=True)


def say(progress):
    print(progress, file=sys.stderr, flush=True)


def main(measure):
    """Runs `measure` so that a signal still unmounts everything, and a failure is one line."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        measure()
    except (Failure, OSError) as failure:
        sys.exit(f"error: {failure}")
    except KeyboardInterrupt:
        sys.exit("interrupted")
    print(f"{os.cpu_count()} cores, Linux {platform.release()}: `{' '.join(sys.argv)}`")
