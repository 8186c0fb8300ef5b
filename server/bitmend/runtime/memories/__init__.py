"""Memories on trio's clock: the patrol that scrubs them, and their EDAC tree."""

from bitmend.runtime.memories._edac import Controllers, EdacTree, open_edac_tree
from bitmend.runtime.memories._patrol import LiveMemory

__all__ = ["Controllers", "EdacTree", "LiveMemory", "open_edac_tree"]
