"""Devices, meshes, precision, batching and loops: how plain JAX is made to suit any device."""
