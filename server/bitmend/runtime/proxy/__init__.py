"""The relay that puts a faulty link in front of any UDP program."""

from bitmend.runtime.proxy._relay import DEFAULT_IDLE_S, MAX_CLIENTS, ProxyStatistics, open_proxy

__all__ = ["DEFAULT_IDLE_S", "MAX_CLIENTS", "ProxyStatistics", "open_proxy"]
