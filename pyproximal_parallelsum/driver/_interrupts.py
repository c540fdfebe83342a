"""Ctrl-C for engines that update their state in place."""

from ..kernels._interrupts import uninterrupted

__all__ = ["uninterrupted"]
