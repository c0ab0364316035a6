"""The file systems under test, on devices made for the purpose.

Each has `top`, `mount()` and `unmount()`, and leaves nothing mounted once `undo` has run.
"""

import os
import subprocess
from pathlib import Path

from driver import Failure, call, wait_for


def image(directory, name, size_bytes):
    path = directory / f"{name}.img"
    with open(path, "xb") as file:
        file.truncate(size_bytes)
    return path


def loop_device(undo, backing):
    device = call("losetup", "--show", "--find", backing).strip()
    undo.callback(call, "losetup", "--detach", device)
    return Path(device)


def is_mounted(point):
    """Asks the kernel's table, since a dead FUSE mount cannot be asked itself."""
    escaped = str(point).replace("\\", "\\134").replace(" ", "\\040")
    return any(line.split(" ")[1] == escaped for line in Path("/proc/self/mounts").read_text().splitlines())


def mount_point(undo, path):
    path.mkdir()
    undo.callback(lambda: is_mounted(path) and detach(path))
    return path


def detach(point):
    call(*(["umount", "--lazy"] if os.geteuid() == 0 else ["fusermount3", "-uz"]), point)


class Ext4:
    def __init__(self, undo, top, device):
        self.top, self.device = mount_point(undo, top), device
        # Lazy initialisation would go on in the background of the first jobs.
        call("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", device)

    def mount(self):
        call("mount", "-t", "ext4", self.device, self.top)

    def unmount(self):
        call("umount", self.top)


class Served:
    """A file system whose daemon is a child of this process."""

    def __init__(self, undo, top):
        self.daemon = None
        undo.callback(self.kill)
        self.top = mount_point(undo, top)

    def serve(self, *command):
        log = self.top.with_suffix(".log")
        with open(log, "wb") as output:
            self.daemon = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output)
        wait_for(lambda: is_mounted(self.top) or self.daemon.poll() is not None, "the mount")
        if self.daemon.poll() is not None:
            raise Failure(f"{command[0]} did not mount: {log.read_text(errors='replace').strip()}")
        # The mount counts once the daemon answers.
        os.statvfs(self.top)

    def kill(self):
        if self.daemon:
            self.daemon.kill()
            self.daemon.wait()


class Mergerfs(Served):
    """Over ext4 on each device, filling the first, with the kernel's caches and write-back on."""

    OPTIONS = (
        "category.create=ff,minfreespace=64M,moveonenospc=true,cache.files=auto-full,cache.writeback=true,"
        "cache.attr=120,cache.entry=120,cache.negative_entry=120,cache.readdir=true,cache.symlinks=true"
    )

    def __init__(self, undo, top, devices):
        self.branches = [Ext4(undo, top.with_name(f"branch-{device.name}"), device) for device in devices]
        super().__init__(undo, top)

    def mount(self):
        for branch in self.branches:
            branch.mount()
        self.serve("mergerfs", "-f", "-o", self.OPTIONS, ":".join(str(it.top) for it in self.branches), self.top)

    def unmount(self):
        call("umount", self.top)
        self.daemon.wait()
        for branch in self.branches:
            branch.unmount()


class Loris(Served):
    def __init__(self, undo, top, devices, binary, cache_bytes=None, policy=None):
        super().__init__(undo, top)
        self.devices, self.binary = devices, binary
        self.options = ["-o", f"cache={cache_bytes}"] if cache_bytes else []
        ssd, hdd = devices
        self.run("format", "--ssd", ssd, "--hdd", hdd, *(["--policy", policy] if policy else []))

    def run(self, *arguments):
        return call(self.binary, *arguments)

    def mount(self):
        self.serve(self.binary, "mount", "--foreground", *self.options, *self.devices, self.top)

    def unmount(self):
        self.run("umount", self.top)
        self.daemon.wait()

    def crash(self):
        self.kill()
        detach(self.top)

    def counter(self, file, name):
        """A number from a `name: value` line of one of the daemon's files under /proc."""
        lines = Path(f"/proc/{self.daemon.pid}/{file}").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))

    def peak_resident_bytes(self):
        return self.counter("status", "VmHWM") * 1024

    def cpu_s(self):
        fields = Path(f"/proc/{self.daemon.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def remount(system):
    """Empties every cache above the devices."""
    system.unmount()
    system.mount()
