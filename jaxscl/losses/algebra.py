"""Where pickles from release 0.1.0 look for a sum, multiple or composition of losses."""

from jaxscl.losses.base import Combined, _composed, _scaled, _shifted, _summed

__all__ = ["Combined", "_composed", "_scaled", "_shifted", "_summed"]
