"""Hides from bitmend's own code the names that Python lacks on Windows.

Python runs this file at start-up when its folder is on PYTHONPATH, in worker processes too. Other
libraries still see the names, because on Linux they cannot take their own Windows paths.
"""

import builtins
import os
import select
import signal
import socket
import sys
import time
import types

MODULES = "fcntl grp posix pty pwd resource syslog termios tty"
WINDOWS_SIGNALS = "SIGABRT SIGFPE SIGILL SIGINT SIGSEGV SIGTERM SIG_DFL SIG_IGN"
NAMES = {
    os: """chown fchmod fchown fdatasync fork fstatvfs getegid geteuid getgid getloadavg getpgid
        getuid killpg lockf mkfifo nice openpty pipe2 posix_fadvise posix_fallocate pread preadv
        pwrite pwritev readv register_at_fork sched_getaffinity sendfile setsid statvfs sync
        sysconf uname wait wait4 writev O_CLOEXEC O_DIRECTORY O_NOCTTY O_NOFOLLOW O_NONBLOCK
        O_SYNC O_TMPFILE WNOHANG""",
    select: "epoll poll PIPE_BUF",
    signal: "alarm pause pthread_kill pthread_sigmask setitimer siginterrupt sigwait "
    + " ".join({name for name in dir(signal) if name[:3] == "SIG"} - {*WINDOWS_SIGNALS.split()}),
    socket: "AF_UNIX CMSG_LEN CMSG_SPACE IPV6_RECVPKTINFO MSG_DONTWAIT MSG_NOSIGNAL SO_REUSEPORT",
    time: "clock_gettime tzset",
}
SOCKET_METHODS = "recvmsg recvmsg_into sendmsg"


def bitmend_is_asking():
    return sys._getframe(2).f_globals.get("__name__", "").startswith("bitmend.")


def hide_from_module(module, names):
    class Module(types.ModuleType):
        def __getattribute__(self, name):
            if name in names and bitmend_is_asking():
                raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
            return super().__getattribute__(name)

    module.__class__ = Module


class HiddenMethod:
    def __init__(self, method):
        self._method = method

    def __get__(self, instance, owner):
        if bitmend_is_asking():
            raise AttributeError(f"a socket has no attribute {self._method.__name__!r}")
        return self._method.__get__(instance, owner)


def guarded_import(name, *arguments, real_import=builtins.__import__, **options):
    if name in MODULES.split() and bitmend_is_asking():
        raise ModuleNotFoundError(f"No module named {name!r}", name=name)
    return real_import(name, *arguments, **options)


builtins.__import__ = guarded_import
for each, hidden in NAMES.items():
    hide_from_module(each, set(hidden.split()))
for each in SOCKET_METHODS.split():
    setattr(socket.socket, each, HiddenMethod(getattr(socket.socket, each)))
